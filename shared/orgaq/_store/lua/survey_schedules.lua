-- Notes what this coordinator declares, and returns the schedules' states with what every live coordinator declares.

local key = ns .. 'schedules:declared'
if request.declaration and redis.call('HEXISTS', key, request.process) == 0 then
  redis.call('HSET', key, request.process, request.declaration)
end

local declared = {}
for _, process in ipairs(redis.call('HKEYS', key)) do
  if tonumber(redis.call('ZSCORE', ns .. 'alive', process) or 0) > now then
    declared[#declared + 1] = redis.call('HGET', key, process)
  else
    redis.call('HDEL', key, process)
  end
end

local amnesty = now < tonumber(redis.call('GET', ns .. 'amnesty') or 0)
return {exact(now), redis.call('HGETALL', ns .. 'schedules'), declared, amnesty and 1 or 0}
