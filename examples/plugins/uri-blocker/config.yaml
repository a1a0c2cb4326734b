routes:
  - uri: /*
    plugins:
      uri-blocker:
        block_rules: ['^/\.git/', '[?&]debug=']
        case_insensitive: true
        rejected_msg: Not here
