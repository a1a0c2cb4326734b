-- Takes a slot in every set of KEYS, or in none. A member is a request, and its score the time, in
-- milliseconds on Redis's clock, at which its lease ends unless it is renewed.
--
-- ARGV is `take`, `renew` or `free`, the request's name, a lease's length, and each set's size.
-- `take` replies with how many requests each set would have, this one included.

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local action, request, lease = ARGV[1], ARGV[2], ARGV[3]

-- After the clock steps back, the slots of a killed node would stay taken until it caught up.
local function shorten_leases(key)
  local latest = string.format('%.0f', now + lease)
  local too_long = redis.call('ZCOUNT', key, '(' .. latest, '+inf')
  if too_long > 0 then
    for _, member in ipairs(redis.call('ZRANGE', key, -too_long, -1)) do
      redis.call('ZADD', key, latest, member)
    end
  end
end

local in_flight, is_admitted = {}, action ~= 'free'
for position, key in ipairs(KEYS) do
  redis.call('ZREM', key, request)
  if action == 'take' then
    redis.call('ZREMRANGEBYSCORE', key, '-inf', string.format('%.0f', now))
    shorten_leases(key)
    in_flight[position] = redis.call('ZCARD', key) + 1
    is_admitted = is_admitted and in_flight[position] <= tonumber(ARGV[3 + position])
  end
end
if is_admitted then
  for _, key in ipairs(KEYS) do
    redis.call('ZADD', key, string.format('%.0f', now + lease), request)
    redis.call('PEXPIRE', key, lease)
  end
end
return in_flight
