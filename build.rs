//! Compiles the wire contracts in `proto/` with protox, so that no `protoc` is needed, and lists the
//! protocol families.

use std::{
    env,
    error::Error,
    fs,
    path::{Path, PathBuf},
};

use prost::Message;

/// Files that define services. They are also served through gRPC reflection.
const SERVICES: &[&str] =
    &["apibara/node/v1alpha2/stream.proto", "dna/v2/stream.proto", "sf/firehose/v2/firehose.proto"];
const PAYLOADS: &[&str] = &[
    "evm/v2/data.proto",
    "evm/v2/filter.proto",
    "sf/bstream/v1/bstream.proto",
    "sf/ethereum/transform/v1/transforms.proto",
    "sf/ethereum/type/v2/type.proto",
];
const FAMILIES: &str = "src/views/families";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("services.bin"), protox::compile(SERVICES, ["proto"])?.encode_to_vec())?;

    let all = protox::compile([SERVICES, PAYLOADS].concat(), ["proto"])?;
    let builder = tonic_prost_build::configure().build_transport(false).bytes(".");
    builder.clone().compile_fds(all)?;

    // The node's own copy of the services has a stricter codec. Tests and benchmarks use the plain one.
    let served = out.join("served");
    fs::create_dir_all(&served)?;
    let builder = builder.out_dir(served).codec_path("crate::wire::CountingCodec");
    builder.compile_fds(protox::compile(SERVICES, ["proto"])?)?;
    list_families(&out.join("families.rs"))
}

/// Declares a module for each file in the folder of families, and lists them in the order of their names.
fn list_families(out: &Path) -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={FAMILIES}");
    let folder = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?).join(FAMILIES);
    let mut files = Vec::new();
    for entry in fs::read_dir(&folder)? {
        files.push(entry?.file_name().to_string_lossy().into_owned());
    }
    let mut names = Vec::from_iter(files.iter().filter_map(|file| file.strip_suffix(".rs")));
    names.retain(|name| *name != "mod" && !name.starts_with('.'));
    names.sort_unstable();

    let (mut modules, mut sources) = (String::new(), String::new());
    for name in names {
        let path = folder.join(format!("{name}.rs"));
        modules += &format!("#[path = {path:?}] mod {name};\n");
        sources += &format!("({name}::FAMILY, {name:?}, include_str!({path:?})),\n");
    }
    Ok(fs::write(
        out,
        format!("{modules}const SOURCES: &[(&dyn Family, &str, &str)] = &[{sources}];"),
    )?)
}
