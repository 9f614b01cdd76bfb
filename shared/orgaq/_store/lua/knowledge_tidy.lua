-- Drops the working memory that has expired or is over the limit, and indexes what runs have left.
-- Stops after about `request.work` index updates, and returns 1 if there may be more to do.

local OVERHEAD = 20

local work = 0
while work < request.work do
  local id = redis.call('ZRANGEBYSCORE', WORKING .. 'expiry', '-inf', exact(now * 1000), 'LIMIT', 0, 1)[1]
  if not id and redis.call('ZCARD', WORKING .. 'expiry') > request.most then
    id = redis.call('ZRANGE', WORKING .. 'expiry', 0, 0)[1]
  end
  if id then
    work = work + OVERHEAD + (remove_item(id) or 0)
  else
    local arrival = redis.call('LPOP', project .. 'arrivals')
    if not arrival then return 0 end
    work = work + OVERHEAD + 2 * add_item(cjson.decode(arrival))
  end
end
return 1
