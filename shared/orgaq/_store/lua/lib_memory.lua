-- The share of maxmemory in use; 0 when there is no maximum or INFO is not permitted.

local function memory_used()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return 0 end
  local most = tonumber(string.match(info, '\nmaxmemory:(%d+)') or 0)
  return most > 0 and tonumber(string.match(info, 'used_memory:(%d+)')) / most or 0
end
