# The old API is closed, and searches have a tighter limit than the rest.
routes:
  - uri: /*
    plugins:
      workflow:
        rules:
          - case: [[uri, ~~, ^/v1/]]
            actions: [[return, {code: 410}]]
          - case: [[uri, ==, /search]]
            actions: [[limit-count, {count: 2, time_window: 60, window_type: sliding}]]
      limit-count: {count: 100, time_window: 60}
