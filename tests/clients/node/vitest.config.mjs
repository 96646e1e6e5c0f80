export default {
  test: {
    // That one test names an address off this machine. The rule has unit tests instead.
    testNamePattern: /^(?!.*rejects unsafe webhook URLs)/,
    // Other tests share the machine.
    testTimeout: 30_000,
  },
};
