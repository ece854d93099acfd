# The labels on the Home Assistant app's Configuration tab.
configuration:
  chemistry:
    name: Chemistry
    description: Choose lfp for LiFePO4, which most house and boat batteries are.
  capacity_ah:
    name: Capacity (Ah)
    description: The Ah on the battery's label. If several packs are found, it is that of each.
  topic:
    name: Topic
    description: Take only the pack at this MQTT topic, as the log names it.
  cells:
    name: Cells
    description: The number of cells in series. It is needed only if the BMS does not tell.
  positive:
    name: Positive current
    description: What a positive current means. Set it only if the app guessed wrongly.
  search_again:
    name: Search again
    description: Search for packs at each start. Turn it on for one start after adding a pack.
