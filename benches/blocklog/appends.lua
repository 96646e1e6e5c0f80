-- Appends 256 bytes to each of a number of streams in turn. Arguments: that number.

local requests, turn = {}, 0

function init(args)
  local headers = { ["Content-Type"] = "application/octet-stream" }
  for index = 1, tonumber(args[1]) do
    local body = {}
    for at = 1, 256 do
      body[at] = string.char(math.random(0, 255))
    end
    requests[index] = wrk.format("POST", "/v1/stream/bench/" .. index, headers, table.concat(body))
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(summary.requests, summary.duration, latency:percentile(99), failed)
end
