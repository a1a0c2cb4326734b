-- Counts one request in every counter of KEYS, or in none. `../state.rs` has the same for memory.
--
-- ARGV is a name that no other request has, then an algorithm and two parameters for each key.
-- For each key, the reply has whether it admits, how many more it would, and a time.
-- Times are microseconds on Redis's clock.
--
-- Redis has only a clock that can be set. A counter that was written in the future shows that it
-- has stepped back, and goes on as if no time had passed since then. It notes that even when it
-- refuses, or it would refuse until the clock caught up.

local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]

-- Lua would write a large number with an exponent, and lose its last digits.
local function digits(number)
  return string.format('%.0f', number)
end

local function expire(key, at)
  redis.call('PEXPIREAT', key, digits(math.ceil(at / 1000)))
end

local DAY = 86400000000

-- The start of the next `day` or `month`, in UTC.
local function next_boundary(period)
  local today = math.floor(now / DAY)
  if period == 'day' then
    return (today + 1) * DAY
  end
  local day, year = 0, 1970
  while true do
    local leap = year % 4 == 0 and (year % 100 ~= 0 or year % 400 == 0) and 1 or 0
    if day + 365 + leap > today then
      for _, length in ipairs({31, 28 + leap, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31}) do
        day = day + length
        if day > today then
          return day * DAY
        end
      end
    end
    day, year = day + 365 + leap, year + 1
  end
end

-- Each gives the room that is left, a time, and a function that counts the request.
local algorithms = {}

-- `window` is a length, `day` or `month`.
function algorithms.fixed(key, count, window)
  local kept, length = redis.call('HMGET', key, 'used', 'ends', 'at'), tonumber(window)
  local used, ends = tonumber(kept[1]), tonumber(kept[2])
  local function save(used)
    redis.call('HSET', key, 'used', digits(used), 'ends', digits(ends), 'at', digits(now))
    expire(key, ends)
  end
  if not ends or ends <= now then
    used, ends = 0, length and now + length or next_boundary(window)
  else
    local step = (kept[3] or ends - (length or window == 'day' and DAY or 31 * DAY)) - now
    -- After a short step back over midnight, the same midnight must not refill the quota again.
    if step > (length and 0 or DAY) then
      ends = length and ends - step or next_boundary(window)
      save(used)
    end
  end
  return count - used, ends - now, function()
    save(used + 1)
  end
end

-- The name of a member that was added after a step starts with `~AHEAD:`, how far its score is ahead
-- of Redis's clock. So no step has to rewrite a whole log. Among equal scores, it sorts last.
function algorithms.log(key, count, window)
  local newest = redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')
  local ahead = tonumber(string.match(newest[1] or '', '^~(%d+):')) or 0
  local function member(name)
    return ahead > 0 and string.format('~%017.0f:%s', ahead, name) or name
  end
  if newest[2] and tonumber(newest[2]) > now + ahead then
    ahead = newest[2] - now
    redis.call('ZADD', key, newest[2], member(string.match(newest[1], '[^:]*$')))
    redis.call('ZREM', key, newest[1])
    expire(key, now + window)
  end
  local time = now + ahead
  local too_old = redis.call('ZCOUNT', key, '-inf', digits(time - window))
  local used = redis.call('ZCARD', key) - too_old
  local rank = digits(too_old + math.max(used - count, 0))
  local next_to_leave = redis.call('ZRANGE', key, rank, rank, 'WITHSCORES')[2] or time
  return count - used, next_to_leave + window - time, function()
    -- A full Redis refuses only a script's first write, and only one that takes memory.
    redis.call('ZADD', key, digits(time), member(ARGV[1]))
    redis.call('ZREMRANGEBYSCORE', key, '-inf', digits(time - window))
    expire(key, now + window)
  end
end

-- The counter's times are `ahead` of Redis's clock by its steps, so that its windows keep their places.
function algorithms.estimate(key, count, window)
  local kept = redis.call('HMGET', key, 'start', 'current', 'previous', 'at', 'ahead')
  local at, ahead = tonumber(kept[4] or kept[1]), tonumber(kept[5]) or 0
  if at and at > now + ahead then
    ahead = at - now
    redis.call('HSET', key, 'ahead', digits(ahead))
    expire(key, now + 2 * window)
  end
  local time = now + ahead
  local start = time - math.fmod(time, window)
  local current, previous = 0, 0
  if kept[1] and tonumber(kept[1]) >= start then
    current, previous = tonumber(kept[2]), tonumber(kept[3])
  elseif kept[1] and kept[1] + window >= start then
    previous = tonumber(kept[2])
  end
  local left = start + window - time
  return math.ceil(count - current - previous * left / window), left, function()
    redis.call('HSET', key, 'start', digits(start), 'current', digits(current + 1), 'previous', digits(previous),
      'at', digits(time))
    expire(key, now + left + window)
  end
end

function algorithms.bucket(key, rate, burst)
  local kept = redis.call('HMGET', key, 'excess', 'at')
  local function save(excess)
    redis.call('HSET', key, 'excess', string.format('%.17g', excess), 'at', digits(now))
    expire(key, now + (excess + 1) / rate * 1000000)
  end
  if kept[2] and tonumber(kept[2]) > now then
    save(tonumber(kept[1]))
  end
  local excess = kept[1] and math.max(kept[1] + 1 - rate * math.max(now - kept[2], 0) / 1000000, 0) or 0
  return excess <= tonumber(burst) and 1 or 0, excess / rate * 1000000, function()
    save(excess)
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
