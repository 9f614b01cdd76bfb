-- For each shelf: its items, their total length, and how many of them have each term.

local counts = {}
for index, letter in ipairs(request.shelves) do
  local shelf = shelf_of(letter)
  local size, holders = redis.call('ZCARD', shelf .. 'order'), {}
  if size > 0 then
    for at, term in ipairs(request.terms) do holders[at] = redis.call('ZCARD', shelf .. 'term:' .. term) end
  end
  counts[index] = {size, tonumber(redis.call('HGET', shelf .. 'meta', 'length') or 0), holders}
end
return counts
