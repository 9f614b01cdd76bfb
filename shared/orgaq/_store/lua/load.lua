-- Reads some or all of a task's records at one instant, with the time.

local key = ns .. 'task:' .. request.task
if request.fields then return {exact(now), redis.call('HMGET', key, unpack(request.fields))} end
return {exact(now), redis.call('HGETALL', key)}
