// Drives Chromium: a line of JSON in for each step, and a line out with the tab's state after it.
const readline = require("node:readline");
const { chromium } = require("playwright-core");

async function main() {
  const [executablePath, site, envoy] = process.argv.slice(2);
  const rules = `MAP ${site} ${envoy}, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`;
  const args = ["--disable-background-networking", "--no-proxy-server", `--host-resolver-rules=${rules}`];
  const browser = await chromium.launch({ executablePath, args });
  try {
    const context = await browser.newContext();
    const tabs = [];
    for await (const line of readline.createInterface({ input: process.stdin })) {
      const { tab = 0, open, user, click, until } = JSON.parse(line);
      const page = (tabs[tab] ??= await context.newPage());
      if (open) await page.goto(open);
      if (user) await page.fill("input", user);
      if (click) await Promise.all([page.waitForNavigation(), page.getByText(click).click()]);
      if (until) await page.waitForURL(until);
      const cookies = await context.cookies(`http://${site}`);
      const text = await page.locator("body").innerText();
      console.log(JSON.stringify({ url: page.url(), text, cookies }));
    }
  } finally {
    await browser.close();
  }
}

main();
