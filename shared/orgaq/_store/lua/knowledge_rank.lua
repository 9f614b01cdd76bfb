-- The best items by BM25, in bounded work. `request.lists` are the terms' indexes, the shortest first.
--
-- A list is read whole, or only as far as its `take` best items. The most promising of all that were seen are then
-- looked up in the lists that were cut short, so every score that is returned is exact.

local k1, b, average = request.k1, request.b, request.average

local function worth(list, posting)
  local count, length = math.floor(posting / 100000) % 1000, posting % 100000
  return list.importance * count * (k1 + 1) / (count + k1 * (1 - b + b * length / average))
end

local seen, promise, score, cut_short = {}, {}, {}, {}

local function see(id, amount)
  if not promise[id] then seen[#seen + 1], promise[id], score[id] = id, 0, 0 end
  promise[id] = promise[id] + amount
end

for _, list in ipairs(request.lists) do
  local whole = list.take >= list.size
  if not whole then cut_short[#cut_short + 1] = list end
  local found = redis.call('ZREVRANGE', project .. list.key, 0, list.take - 1, 'WITHSCORES')
  for at = 1, #found, 2 do
    local id, amount = found[at], worth(list, tonumber(found[at + 1]))
    see(id, amount)
    if whole then score[id] = score[id] + amount end
  end
end

-- An item may be the best for two common terms together, and among the best for neither.
if request.pair then
  local one, other = request.lists[request.pair[1]], request.lists[request.pair[2]]
  local both = redis.call('ZINTER', 2, project .. one.key, project .. other.key)
  for at = math.max(#both - request.from_pair + 1, 1), #both do see(both[at], one.importance + other.importance) end
end

-- Sorting bare numbers is many times faster than sorting with a function.
local function best(ids, by, count)
  local values, kept = {}, {}
  for index, id in ipairs(ids) do values[index] = by[id] end
  table.sort(values)
  local least = values[math.max(#values - count + 1, 1)]
  for _, id in ipairs(ids) do
    if by[id] > least then kept[#kept + 1] = id end
  end
  for _, id in ipairs(ids) do
    if by[id] == least and #kept < count then kept[#kept + 1] = id end
  end
  return kept
end

if #cut_short > 0 and #seen > 0 then
  seen = best(seen, promise, math.floor(request.lookups / #cut_short))
  for _, list in ipairs(cut_short) do
    for at, posting in ipairs(redis.call('ZMSCORE', project .. list.key, unpack(seen))) do
      if posting then score[seen[at]] = score[seen[at]] + worth(list, tonumber(posting)) end
    end
  end
end

local ranked = {}
for index, id in ipairs(best(seen, score, request.limit)) do ranked[index] = {id, exact(score[id])} end
return ranked
