-- Tells a breaker how a call went. `probe` is the `until` of the opening that the call was let through to test.

local function report_to_breaker(report)
  local stored = redis.call('HGET', ns .. 'breakers', report.name)
  if not stored and not report.error then return end
  local breaker = stored and cjson.decode(stored) or {failures = 0}
  if breaker['until'] and breaker['until'] ~= report.probe then return end
  if not report.error then
    redis.call('HDEL', ns .. 'breakers', report.name)
    redis.call('SREM', ns .. 'breakers:open', report.name)
    return
  end
  breaker.failures = breaker.failures + 1
  breaker.error = report.error
  if breaker['until'] or breaker.failures >= report.threshold then
    breaker['until'] = exact(now + report.timeout)
    redis.call('SADD', ns .. 'breakers:open', report.name)
  end
  redis.call('HSET', ns .. 'breakers', report.name, cjson.encode(breaker))
end
