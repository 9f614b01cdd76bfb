-- Puts a lost message back at the front of its list, if its job is still unclaimed.

local ticket = redis.call('ZSCORE', ns .. 'queued:' .. request.list, request.job)
if not ticket or tonumber(ticket) ~= tonumber(request.ticket) then return 0 end
redis.call('RPUSH', ns .. 'celery:' .. request.list, ticketed(request.ticket, request.message))
return 1
