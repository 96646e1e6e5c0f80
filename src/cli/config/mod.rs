//! Gives every flag a `BLOCKLOG_*` variable and a key in the config file.
//!
//! Both are derived from the flags themselves, so a new flag cannot be left out. A flag wins over
//! its variable, which wins over the file.

mod file;

use std::{
    ffi::OsString,
    io::{self, Write},
    net::SocketAddr,
    path::PathBuf,
};

use anyhow::{Context, anyhow};
use clap::{
    Arg, ArgAction, ArgMatches, Command, CommandFactory, FromArgMatches, Parser,
    builder::BoolishValueParser, parser::ValueSource, value_parser,
};

use self::file::{File, Settings};
use super::{
    Cli,
    args::{ChainArgs, RetentionArgs},
    source_args::SourceArgs,
    values,
    view_args::ViewArgs,
};
use crate::{
    address::{is_plainly_url, without_secret, without_secrets},
    chain::ChainName,
};

const CONFIG: &str = "config";

/// One `[[chains]]` table.
#[derive(Debug, Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
pub struct ListedChain {
    #[command(flatten)]
    pub chain: ChainArgs,
    #[command(flatten)]
    pub source: SourceArgs,
    #[command(flatten)]
    pub retention: RetentionArgs,
    #[command(flatten)]
    pub views: ViewArgs,
    #[arg(long, value_parser = values::address)]
    pub grpc: Option<SocketAddr>,
}

/// What a command may need to know beyond its own flags.
pub struct Config {
    args: Vec<OsString>,
    pub chains: Vec<ListedChain>,
    /// Whether the chain named `default` has a table or a source, so that the top level is about it.
    pub is_about_default: bool,
}

impl Config {
    /// The flags as they would be with `--chain`, which brings in that chain's table.
    pub fn flags_for(&self, chain: &str) -> anyhow::Result<Cli> {
        let mut args = self.args.clone();
        args.insert(2, format!("--chain={chain}").into());
        Ok(parse(args)?.0)
    }
}

/// Parses the command line, the variables and the config file. It exits the process on a mistake in
/// the flags, and for `--help`.
pub fn parse(mut args: Vec<OsString>) -> anyhow::Result<(Cli, Config)> {
    let feeding_keys = || SourceArgs::KEYS.into_iter().chain(["backfill"]);
    let is_about_default = feeding_keys().any(|key| std::env::var_os(variable(key)).is_some());
    let mut config = Config { args: args.clone(), chains: Vec::new(), is_about_default };
    let mut root = command();
    let mut matches = matches_or_exit(&root, &args);
    if matches.subcommand().is_some_and(|(_, given)| has_source_flag(given)) {
        let forget = |arg: Arg| match SourceArgs::KEYS.contains(&arg.get_id().as_str()) {
            true => arg.env(None),
            false => arg,
        };
        root = root.mut_subcommands(|command| command.mut_args(forget));
        matches = matches_or_exit(&root, &args);
    }
    let Some((name, given)) = matches.subcommand() else { unreachable!("a command is required") };
    let Some(path) = given.get_one::<PathBuf>(CONFIG) else {
        return Ok((Cli::from_arg_matches(&matches)?, config));
    };

    let with_file = || {
        let known: Vec<_> = root.get_subcommands().flat_map(Command::get_arguments).collect();
        let File { mut settings, chains } = File::load(path, &known)?;
        config.chains = chains.iter().map(parse_listed).collect::<anyhow::Result<_>>()?;
        config.is_about_default |= feeding_keys().any(|key| settings.has(key))
            || chains.iter().any(|table| table.text("chain") == Some(ChainName::DEFAULT));

        // The table of the chain that this command is about adds to the top level.
        let flagged = given.try_get_one::<ChainName>("chain").ok().flatten();
        let flagged = flagged.filter(|_| is_given(given, "chain")).map(ChainName::as_str);
        let selected = flagged.or(settings.text("chain")).unwrap_or(ChainName::DEFAULT).to_owned();
        if let Some(table) = chains.iter().find(|table| table.text("chain") == Some(&selected)) {
            settings.overlay(table, &["grpc", "chain"]);
        }

        let has_source = SourceArgs::KEYS.iter().any(|key| is_given(given, key));
        let command = root.find_subcommand(name).context("the command is unknown")?;
        let (flags, trailing) = settings.arguments(command, |id| {
            !(is_given(given, id) || has_source && SourceArgs::KEYS.contains(&id))
        })?;
        args.splice(2..2, flags);
        args.extend(trailing);
        let matches = root.clone().try_get_matches_from(args).map_err(first_line)?;
        anyhow::Ok((Cli::from_arg_matches(&matches)?, config))
    };
    with_file().with_context(|| format!("in the config file {}", path.display()))
}

/// Parses the arguments, or prints the error and exits. clap quotes an argument that it refuses, so
/// the keys of any URL in its message are removed first.
fn matches_or_exit(command: &Command, args: &[OsString]) -> ArgMatches {
    command.clone().try_get_matches_from(args).unwrap_or_else(|error| {
        let original = error.to_string();
        let urls = args.iter().filter_map(|arg| arg.to_str()).filter(|arg| is_plainly_url(arg));
        let text = urls.fold(original.clone(), |text, url| text.replace(url, &without_secret(url)));
        let text = without_secrets(&text);
        if error.use_stderr() && text != original {
            let _ = write!(io::stderr(), "{text}");
            std::process::exit(error.exit_code());
        }
        error.exit()
    })
}

fn command() -> Command {
    let config = Arg::new(CONFIG)
        .long(CONFIG)
        .value_name("FILE")
        .value_parser(value_parser!(PathBuf))
        .help_heading(None)
        .help("A TOML file whose keys are the names of flags");
    Cli::command().mut_subcommands(|command| command.arg(config.clone()).mut_args(with_variable))
}

fn variable(flag: &str) -> String {
    format!("BLOCKLOG_{}", flag.to_uppercase().replace('-', "_"))
}

fn with_variable(arg: Arg) -> Arg {
    let Some(flag) = arg.get_long() else { return arg };
    let variable = variable(flag);
    // Otherwise clap takes `-5` for a flag, and suggests `-- -5`, which `serve` would run.
    let is_number = arg.get_value_names().is_some_and(|names| names == ["N"]);
    let arg = arg.env(variable).hide_env_values(true).allow_negative_numbers(is_number);
    match arg.get_action() {
        // So that `BLOCKLOG_DEMO=1` works as well as `true`.
        ArgAction::SetTrue => arg.value_parser(BoolishValueParser::new()),
        _ => arg,
    }
}

fn origin(matches: &ArgMatches, id: &str) -> Option<ValueSource> {
    matches.ids().find(|present| *present == id).and_then(|_| matches.value_source(id))
}

fn is_given(matches: &ArgMatches, id: &str) -> bool {
    origin(matches, id).is_some_and(|origin| origin != ValueSource::DefaultValue)
}

fn has_source_flag(matches: &ArgMatches) -> bool {
    SourceArgs::KEYS.iter().any(|id| origin(matches, id) == Some(ValueSource::CommandLine))
}

fn parse_listed(table: &Settings) -> anyhow::Result<ListedChain> {
    let name = table.text("chain").context("each [[chains]] table needs a name")?;
    let parse = || {
        let (flags, trailing) = table.arguments(&ListedChain::command(), |_| true)?;
        ListedChain::try_parse_from(flags.into_iter().chain(trailing)).map_err(first_line)
    };
    parse().with_context(|| format!("chain {}", crate::text::excerpt(name)))
}

/// Returns an error's cause without clap's advice on usage, which is about the command line.
fn first_line(error: clap::Error) -> anyhow::Error {
    let text = without_secrets(&error.to_string());
    anyhow!("{}", text.lines().next().unwrap_or_default().trim_start_matches("error: "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        command().debug_assert();
        ListedChain::command().debug_assert();
    }
}
