local items = {}
for index, id in ipairs(request.ids) do items[index] = read_item(id) end
return items
