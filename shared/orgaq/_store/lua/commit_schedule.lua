-- Moves a schedule on and stores its tick's task, both or neither.
-- Sent twice, or by two coordinators, it finds the state changed the second time.

local key = ns .. 'schedules'
if (redis.call('HGET', key, request.schedule) or nil) ~= request.before then return 'conflict' end
if request.change and memory_used() >= request.full then return 'full' end

if not stored_format then redis.call('SET', ns .. 'format', ARGV[2]) end
if request.after then
  redis.call('HSET', key, request.schedule, request.after)
else
  redis.call('HDEL', key, request.schedule)
end
if request.change then apply(request.change) end
return 'ok'
