name: support
description: Answers a customer's message.
# A stem child can use no tool that its parent is not permitted.
tools: [find_order, track_parcel, return_label, open_claim]
delegates: [stem]
