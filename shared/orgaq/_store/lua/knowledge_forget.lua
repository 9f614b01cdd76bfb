return remove_item(request.id) and 1 or 0
