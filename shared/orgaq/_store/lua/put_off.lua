-- Moves a timer, unless it has been dropped.

redis.call('ZADD', ns .. 'timers', 'XX', exact(now + request.seconds), request.timer)
