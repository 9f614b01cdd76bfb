-- Stores the vectors of the items that are still there, and notes up to which position a shelf has been embedded.

local shelf, name = shelf_of(request.shelf), 'vectors:' .. request.space
if redis.call('EXISTS', shelf .. 'meta') == 0 then return end
for _, row in ipairs(request.rows) do
  if redis.call('HEXISTS', shelf .. 'items', row.id) == 1 then
    redis.call('HSET', shelf .. name, row.id, row.vector)
    redis.call('HSET', shelf .. name .. ':signs', row.id, row.signs)
  end
end
if tonumber(request.position) > tonumber(redis.call('HGET', shelf .. 'meta', name) or 0) then
  redis.call('HSET', shelf .. 'meta', name, request.position)
end
expire_with(shelf, {name, name .. ':signs'})
