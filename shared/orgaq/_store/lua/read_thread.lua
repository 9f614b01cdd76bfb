-- The journal entries of one thread.

local key = ns .. 'task:' .. request.task
local entries = {}
for index, sequence in ipairs(redis.call('LRANGE', key .. ':thread:' .. request.thread, 0, -1)) do
  entries[index] = redis.call('LINDEX', key .. ':journal', sequence - 1)
end
return entries
