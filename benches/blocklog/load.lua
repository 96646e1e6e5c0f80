-- Requests the paths in a file in turn. Arguments: that file, and the size of a body to POST, or 0.

-- The count is a prime, so every stream gets all bodies in turn, and its data does not compress.
local BODIES = 1009
local heads, bodies, turn = {}, {}, 0

local function body(size)
  local bytes = {}
  for at = 1, size do
    bytes[at] = string.char(math.random(0, 255))
  end
  return table.concat(bytes)
end

function init(args)
  local size = tonumber(args[2])
  for index = 1, BODIES do
    bodies[index] = body(size)
  end
  local headers = { ["Content-Type"] = "application/octet-stream" }
  for path in io.lines(args[1]) do
    local whole = size > 0 and wrk.format("POST", path, headers, bodies[1]) or wrk.format("GET", path)
    heads[#heads + 1] = whole:sub(1, #whole - size)
  end
end

function request()
  turn = turn + 1
  return heads[turn % #heads + 1] .. bodies[turn % BODIES + 1]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(summary.requests, summary.bytes, summary.duration, latency:percentile(99), latency:percentile(99.9), failed)
end
