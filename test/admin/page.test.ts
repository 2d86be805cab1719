import { afterAll, expect } from 'vitest';
import { MIB } from '../../src/util/units.js';
import { testNeeding } from '../support/needs.js';
import { launchBrowser } from './browser.js';
import { heldVolume, holding, replica, servedVolume, serving, startAdmin } from './fixtures.js';

const test = testNeeding('chromium');
let browser;
afterAll(() => browser?.close());

async function open({ address }, options = {}) {
  browser ??= await launchBrowser();
  const page = await browser.newPage(options);
  const seen = { urls: [], errors: [] };
  page.on('request', (request) => seen.urls.push(request.url()));
  page.on('pageerror', (error) => seen.errors.push(error.message));
  page.on('console', (message) => message.type() === 'error' && seen.errors.push(message.text()));
  await page.goto(`http://${address}/`);
  const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
  return { page, shows, ...seen };
}

test('the page shows the verdict, the circle, four charts and events, and loads nothing from elsewhere', async () => {
  const admin = await startAdmin();
  admin.history.note('info', 'Won epoch 3.');
  const { page, shows, urls, errors } = await open(admin);
  await shows('#verdict.ok', 'Safe');
  await shows('#events', 'Won epoch 3.');
  await shows('.u-legend', '12 MiB');
  expect(await page.locator('#circle .role').allTextContents()).toEqual([
    'Replicator',
    'Source',
    'Replica',
    'Witness',
  ]);
  expect(await page.locator('#charts canvas:visible').count()).toBe(4);

  admin.status = serving(servedVolume({ unprotected: true, replicas: [replica({ state: 'offline' })] }));
  await shows('#verdict.critical', 'At risk');
  await shows('#circle .critical', 'offline');
  expect(urls.filter((url) => !url.startsWith(`http://${admin.address}/`))).toEqual([]);
  expect(errors).toEqual([]);
});

test('in a fleet the page lists every volume and peer, the unprotected first, and says when etcd is away', async () => {
  const volume = {
    state: 'owned',
    epoch: 1,
    owner: 'db1',
    source: 'nbd://san',
    copies: 1,
    unprotected: false,
  };
  const peer = { id: 'a1', host: 'peer1', zone: 'east', state: 'online', volumes: 1 };
  let fleet = {
    volumes: [
      { ...volume, name: 'db', replicas: [{ address: 'peer1:10810', state: 'in-sync' }] },
      { ...volume, name: 'web', replicas: [], unprotected: true },
    ],
    peers: [{ ...peer, address: 'peer1:10810', capacityBytes: 4 * MIB, freeBytes: MIB }],
  };
  const readFleet = async () => fleet ?? Promise.reject(new Error('etcd cannot be reached.'));
  const { page, shows } = await open(await startAdmin({ ...holding(), inFleet: true }, { readFleet }));
  await shows('#fleet tr.critical', 'Unprotected');
  expect(await page.locator('#fleet td:first-child').allTextContents()).toEqual(['web', 'db', 'peer1:10810']);
  fleet = undefined;
  await shows('#fleet .critical', 'etcd cannot be reached');
  expect(await page.locator('#fleet table').count()).toBe(0);
});

test('names stay text, and choose their volume', async () => {
  const name = '<b id="planted">db</b>';
  const admin = await startAdmin(
    serving(servedVolume(), servedVolume({ name, source: name, replicas: [replica({ address: name })] })),
  );
  admin.history.note('warn', name);
  const { page, shows } = await open(admin);
  await page.getByRole('button', { name }).click();
  await shows('#facts', name);
  await shows('#events', name);
  expect(await page.locator('#planted').count()).toBe(0);
});

test("a replica's page follows a takeover, in the dark too", async () => {
  const admin = await startAdmin(
    holding(heldVolume({ state: 'taking-over', takeover: { doneBytes: MIB, totalBytes: 4 * MIB } })),
  );
  const { page, shows } = await open(admin, { colorScheme: 'dark' });
  await shows('#verdict.warning', '25% is done');
  await shows('#circle', 'takeover');
  expect(await page.evaluate(() => getComputedStyle(document.body).backgroundColor)).toBe('rgb(16, 20, 27)');
  admin.status = holding(heldVolume({ state: 'taken-over', dirtyBytes: 0 }));
  await shows('#verdict.ok', 'is now on the source');
});

test('a page that lost its daemon stops saying "Safe", and comes back with it', async () => {
  const admin = await startAdmin();
  const { shows, page } = await open(admin);
  await shows('#verdict.ok', 'Safe');
  await admin.server.close();
  await shows('#verdict.critical', 'No contact');
  await startAdmin(undefined, { listen: admin.address });
  await shows('#verdict.ok', 'Safe');
  expect(await page.locator('main.stale').count()).toBe(0);
});
