-- Counts one request in every counter of KEYS, or in none. `../state.rs` has the same for memory.
--
-- ARGV is a name that no other request has, then an algorithm and two parameters for each key.
-- For each key, the reply has whether it admits, how many more it would, and a time.
-- Times are microseconds on Redis's clock.

local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]

-- Lua would write a large number with an exponent, and lose its last digits.
local function digits(number)
  return string.format('%.0f', number)
end

local function expire(key, at)
  redis.call('PEXPIREAT', key, digits(math.ceil(at / 1000)))
end

-- Each gives the room that is left, a time, and a function that counts the request.
local algorithms = {}

-- `window` is a length, or `@` and the calendar's next boundaries.
function algorithms.fixed(key, count, window)
  local kept = redis.call('HMGET', key, 'used', 'ends')
  local used, ends = tonumber(kept[1]), tonumber(kept[2])
  if not ends or ends <= now then
    used, ends = 0, tonumber(window) and now + window
    for boundary in string.gmatch(window, '@(%d+)') do
      ends = ends or (tonumber(boundary) > now and tonumber(boundary))
    end
    assert(ends, "Redis's clock is more than a day ahead of ezauthz's")
  end
  return count - used, ends - now, function()
    redis.call('HSET', key, 'used', digits(used + 1), 'ends', digits(ends))
    expire(key, ends)
  end
end

function algorithms.log(key, count, window)
  local too_old = redis.call('ZCOUNT', key, '-inf', digits(now - window))
  local used = redis.call('ZCARD', key) - too_old
  local rank = digits(too_old + math.max(used - count, 0))
  local next_to_leave = redis.call('ZRANGE', key, rank, rank, 'WITHSCORES')[2] or now
  return count - used, next_to_leave + window - now, function()
    -- A full Redis refuses only a script's first write, and only one that takes memory.
    redis.call('ZADD', key, digits(now), ARGV[1])
    redis.call('ZREMRANGEBYSCORE', key, '-inf', digits(now - window))
    expire(key, now + window)
  end
end

function algorithms.estimate(key, count, window)
  local start = now - math.fmod(now, window)
  local kept = redis.call('HMGET', key, 'start', 'current', 'previous')
  local current, previous = 0, 0
  if kept[1] and tonumber(kept[1]) >= start then
    current, previous = tonumber(kept[2]), tonumber(kept[3])
  elseif kept[1] and kept[1] + window >= start then
    previous = tonumber(kept[2])
  end
  local left = start + window - now
  return math.ceil(count - current - previous * left / window), left, function()
    redis.call('HSET', key, 'start', digits(start), 'current', digits(current + 1), 'previous', digits(previous))
    expire(key, start + 2 * window)
  end
end

function algorithms.bucket(key, rate, burst)
  local kept = redis.call('HMGET', key, 'excess', 'at')
  local excess = kept[1] and math.max(kept[1] + 1 - rate * math.max(now - kept[2], 0) / 1000000, 0) or 0
  return excess <= tonumber(burst) and 1 or 0, excess / rate * 1000000, function()
    redis.call('HSET', key, 'excess', string.format('%.17g', excess), 'at', digits(now))
    expire(key, now + (excess + 1) / rate * 1000000)
  end
end

local verdicts, commits, is_admitted = {}, {}, true
for position, key in ipairs(KEYS) do
  local at = position * 3 - 1
  local room, time, commit = algorithms[ARGV[at]](key, tonumber(ARGV[at + 1]), ARGV[at + 2])
  verdicts[position] = {room > 0 and 1 or 0, math.max(room - 1, 0), math.floor(time)}
  commits[position] = commit
  is_admitted = is_admitted and room > 0
end
if is_admitted then
  for _, commit in ipairs(commits) do
    commit()
  end
end
return verdicts
