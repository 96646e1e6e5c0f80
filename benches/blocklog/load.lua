-- Requests the paths in a file in turn. Arguments: that file, and the size of a body to POST, or 0.

local requests, turn = {}, 0

local function body(size)
  local bytes = {}
  for at = 1, size do
    bytes[at] = string.char(math.random(0, 255))
  end
  return table.concat(bytes)
end

function init(args)
  local paths, size = {}, tonumber(args[2])
  for path in io.lines(args[1]) do
    paths[#paths + 1] = path
  end
  -- Many bodies even for one path, so that they do not compress.
  for index = 1, #paths * math.ceil(1000 / #paths) do
    local path = paths[(index - 1) % #paths + 1]
    local headers = { ["Content-Type"] = "application/octet-stream" }
    requests[index] = size > 0 and wrk.format("POST", path, headers, body(size)) or wrk.format("GET", path)
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(summary.requests, summary.bytes, summary.duration, latency:percentile(99), latency:percentile(99.9), failed)
end
