-- Commits one transition, if its author still holds the job and nothing that it read has changed.
-- Sent twice, it fails one of these two checks the second time.

local key = ns .. 'task:' .. request.task

if request.token and not holds(request.task, request.job, request.token) then return {'fenced'} end

for field, digest in pairs(request.read) do
  local text = redis.call('HGET', key, field)
  if (text and redis.sha1hex(text) or '') ~= digest then
    local present = {'conflict'}
    for name in pairs(request.read) do
      present[#present + 1] = name
      present[#present + 1] = redis.call('HGET', key, name)
    end
    return present
  end
end

apply(request)
return {'ok'}
