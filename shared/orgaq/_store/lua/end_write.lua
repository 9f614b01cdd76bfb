-- Ends a journal writer's turn at a task. In one step, so that an entry added meanwhile cannot lose its timer.

local timer = 'write|' .. request.task .. '|' .. request.writer
if redis.call('LLEN', ns .. 'task:' .. request.task .. ':journal') <= request.written then
  redis.call('ZREM', ns .. 'timers', timer)
else
  redis.call('ZADD', ns .. 'timers', exact(now), timer)
  wake_coordinator()
end
