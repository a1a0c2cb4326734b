const url = process.argv[2];

async function main() {
  const posted = await fetch(`${url}/ok`, { method: "POST", body: "x".repeat(100000) });
  console.log(await posted.text());
  console.log(await (await fetch(`${url.replace("https:", "http:")}/ok`)).text());
  const error = await fetch(`${url}/error`, { headers: { authorization: `Bearer ${process.env.OPENAI_API_KEY}` } });
  console.log(error.status, error.headers.get("x-echo"), (await error.json()).error.message);
}

main();
