import { afterAll, beforeEach, expect, onTestFinished, vi } from 'vitest';
import { systemClock } from '../../src/system/clock.js';
import { MIB } from '../../src/util/units.js';
import { testNeeding } from '../support/needs.js';
import { launchBrowser } from './browser.js';
import { heldVolume, holding, replica, servedVolume, serving, startAdmin } from './fixtures.js';

const test = testNeeding('chromium');
const SILENCE_MS = 5000;
const FLEET_REFRESH_MS = 5000;
const RETRY_MS = 1000;
let browser;
let page;
afterAll(() => browser?.close());

// No time passes by itself, for the daemon or for the page: on a slow machine the page would give the daemon up.
const timers = new Set();
beforeEach(() => {
  const after = vi.spyOn(systemClock, 'after').mockImplementation((_, run) => {
    timers.add(run);
    return { cancel: () => timers.delete(run) };
  });
  return () => after.mockRestore();
});

/** The daemon takes a sample, and sends it. */
function tick() {
  for (const run of [...timers]) if (timers.delete(run)) run();
}

/** One tab serves all tests, for a new one takes seconds. */
async function openTab() {
  browser = await launchBrowser();
  const tab = await browser.newPage();
  tab.setDefaultTimeout(0);
  await tab.clock.install({ time: 0 });
  await tab.clock.pauseAt(3600_000);
  return tab;
}

async function open({ address }, { colorScheme = 'light', width = 1280 } = {}) {
  page ??= await openTab();
  const seen = { urls: [], errors: [] };
  page.on('request', (request) => seen.urls.push(request.url()));
  page.on('pageerror', (error) => seen.errors.push(error.message));
  page.on('console', (message) => message.type() === 'error' && seen.errors.push(message.text()));
  // A page that stayed open would go on dialling its port, which another test may have by then.
  onTestFinished(() => page.goto('about:blank'));
  await page.emulateMedia({ colorScheme, reducedMotion: 'reduce' });
  await page.setViewportSize({ width, height: 720 });
  await page.goto(`http://${address}/`);
  const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
  await page.locator('#verdict[class]').waitFor();
  return { shows, ...seen };
}

test('the page shows the verdict, the circle, four charts and events, and loads nothing from elsewhere', async () => {
  const admin = await startAdmin();
  admin.history.note('info', 'Won epoch 3.');
  const { shows, urls, errors } = await open(admin);
  await shows('#verdict.ok', 'Safe');
  tick();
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
  tick();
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
  const { shows } = await open(await startAdmin({ ...holding(), inFleet: true }, { readFleet }));
  await shows('#fleet tr.critical', 'Unprotected');
  expect(await page.locator('#fleet td:first-child').allTextContents()).toEqual(['web', 'db', 'peer1:10810']);
  fleet = undefined;
  tick();
  await page.clock.runFor(FLEET_REFRESH_MS);
  await shows('#fleet .critical', 'etcd cannot be reached');
  expect(await page.locator('#fleet table').count()).toBe(0);
});

test('names stay text, and choose their volume', async () => {
  const name = '<b id="planted">db</b>';
  const admin = await startAdmin(
    serving(servedVolume(), servedVolume({ name, source: name, replicas: [replica({ address: name })] })),
  );
  admin.history.note('warn', name);
  tick();
  const { shows } = await open(admin);
  await page.getByRole('button', { name }).click();
  await shows('#facts', name);
  await shows('#events', name);
  expect(await page.locator('#planted').count()).toBe(0);
});

test("a replica's page follows a takeover, in the dark too", async () => {
  const admin = await startAdmin(
    holding(heldVolume({ state: 'taking-over', takeover: { doneBytes: MIB, totalBytes: 4 * MIB } })),
  );
  const { shows } = await open(admin, { colorScheme: 'dark' });
  await shows('#verdict.warning', '25% is done');
  await shows('#circle', 'takeover');
  expect(await page.evaluate(() => getComputedStyle(document.body).backgroundColor)).toBe('rgb(16, 20, 27)');
  admin.status = holding(heldVolume({ state: 'taken-over', dirtyBytes: 0 }));
  tick();
  await shows('#verdict.ok', 'is now on the source');
});

test('a page that lost its daemon stops saying "Safe", and comes back with it', async () => {
  const admin = await startAdmin();
  const { shows } = await open(admin);
  await shows('#verdict.ok', 'Safe');
  await admin.server.close();
  await shows('#verdict.critical', 'No contact');
  await startAdmin(undefined, { listen: admin.address });
  await page.clock.runFor(RETRY_MS);
  await shows('#verdict.ok', 'Safe');
  expect(await page.locator('main.stale').count()).toBe(0);
  // A frozen daemon closes nothing.
  await page.clock.runFor(SILENCE_MS);
  await shows('#verdict.critical', 'No contact');
});

test("at a phone's width the circle can be read, and no label is cut off", async () => {
  const admin = await startAdmin();
  // The last sample is on a tick of the time axis, where its label sticks out the most.
  const point = { name: 'db', dirtyBytes: 900 * MIB };
  admin.history.samples.push(...[0, 120_000].map((wallMs) => ({ wallMs, points: [point] })));
  const { shows } = await open(admin, { width: 360 });
  await shows('.u-legend', '900 MiB');
  const seen = await page.evaluate(() => {
    const hasInk = (canvas, x, width) =>
      canvas.getContext('2d').getImageData(x, 0, width, canvas.height).data.some(Boolean);
    return {
      scale: document.querySelector('#circle svg').getScreenCTM().a,
      width: document.documentElement.scrollWidth,
      charts: [...document.querySelectorAll('canvas')].map((canvas) => ({
        isDrawn: hasInk(canvas, 0, canvas.width),
        isCut: hasInk(canvas, 0, 1) || hasInk(canvas, canvas.width - 2, 2),
      })),
    };
  });
  expect(seen.scale).toBeGreaterThan(0.9);
  expect(seen).toMatchObject({ width: 360, charts: Array(4).fill({ isDrawn: true, isCut: false }) });
});
