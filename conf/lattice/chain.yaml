name: chain
periodic: false
