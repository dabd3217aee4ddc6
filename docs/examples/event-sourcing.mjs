// An account whose balance never goes below zero, however many writers race. It needs Node.js 20, and no lock. However
// long its history grows, loading it reads one snapshot and the few events after that.
//
//   durable-streams &
//   node event-sourcing.mjs

const url = `${process.env.DS_URL ?? "http://localhost:4437"}/v1/stream/accounts/${crypto.randomUUID()}`;
const headers = { "content-type": "application/json" };
/** A reader that has had to replay this many events stores a snapshot for the next. */
const EVENTS_PER_SNAPSHOT = 1000;

/** @typedef {{balance: number, offset: string, replayed: number}} Account */

/** @param {Response} response */
async function checked(response) {
  if (!response.ok) throw new Error(await response.text());
  return response;
}

/**
 * Applies a page of events, and returns whether it was the last.
 * @param {Account} account
 * @param {Response} page
 */
async function apply(account, page) {
  const events = /** @type {{amount: number}[]} */ (await page.json());
  for (const { amount } of events) account.balance += amount;
  account.replayed += events.length;
  account.offset = page.headers.get("stream-next-offset") ?? account.offset;
  return page.headers.has("stream-up-to-date");
}

/** @param {Account} account Brought up to date with the events after its offset, which may fill many pages. */
async function catchUp(account) {
  while (!(await apply(account, await checked(await fetch(`${url}?offset=${account.offset}`)))));
  return account;
}

async function load() {
  const account = { balance: 0, offset: "-1", replayed: 0 };
  // This is redirected to the newest snapshot, or to the first page if there is none. That is right only because
  // this stream has no retention, which could drop the events together with their snapshot.
  let first = await fetch(`${url}?offset=snapshot`);
  // Newer snapshots may have replaced the one that the redirect named.
  if (first.redirected && !first.ok) first = await fetch(`${url}?offset=snapshot`);
  await checked(first);
  const offset = first.headers.get("stream-snapshot-offset");
  if (offset) Object.assign(account, await first.json(), { offset });
  else await apply(account, first);
  await catchUp(account);
  if (account.replayed >= EVENTS_PER_SNAPSHOT) {
    // Readers that race to this offset all store the same body. So a 409 only says that there are enough newer ones.
    const body = JSON.stringify({ balance: account.balance });
    const stored = await fetch(`${url}?offset=${account.offset}_snapshot`, { method: "PUT", headers, body });
    if (stored.status !== 409) await checked(stored);
  }
  return account;
}

/** @param {number} amount */
async function withdraw(amount) {
  for (const account = await load(); account.balance >= amount; await catchUp(account)) {
    // The event is appended only if nothing has happened since the decision. Otherwise, decide again.
    const condition = { ...headers, "if-match": `"${account.offset}"` };
    const response = await fetch(url, {
      method: "POST",
      headers: condition,
      body: JSON.stringify({ amount: -amount }),
    });
    if (response.status !== 412) return (await checked(response)).ok;
  }
  return false;
}

// The account has a long history, which leaves it with 100.
const history = Array.from({ length: 10_000 }, (_, number) => ({ amount: number % 2 ? -7 : 7 }));
await checked(await fetch(url, { method: "PUT", headers, body: JSON.stringify([...history, { amount: 100 }]) }));
console.log(`the first load replayed ${(await load()).replayed} events`);
const outcomes = await Promise.all(Array.from({ length: 10 }, () => withdraw(30)));
const { balance, replayed } = await load();
console.log(`${outcomes.filter(Boolean).length} of 10 withdrawals went through, and ${balance} is left`);
console.log(`the last load replayed ${replayed} events`);
