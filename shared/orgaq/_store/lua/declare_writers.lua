-- Says which journal writers a coordinator has, and forgets those that none has had for a while.

for _, name in ipairs(request.names) do redis.call('ZADD', ns .. 'writers', exact(now), name) end
redis.call('ZREMRANGEBYSCORE', ns .. 'writers', '-inf', exact(now - request.memory))
