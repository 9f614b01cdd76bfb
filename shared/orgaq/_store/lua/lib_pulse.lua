-- When no process has reached Redis for a while, Redis was away, and holders get one lease period to renew.

local function pulse(lease)
  local last = tonumber(redis.call('GET', ns .. 'pulse') or 0)
  if now - last > lease / 3 then redis.call('SET', ns .. 'amnesty', exact(now + lease)) end
  redis.call('SET', ns .. 'pulse', exact(now))
end
