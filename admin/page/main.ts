import { KEPT_EVENTS, KEPT_SAMPLES, type LiveUpdate } from '../report.js';
import { factsOfDaemon, factsOfHeld, factsOfServed } from '../wording.js';
import { drawCharts } from './charts.js';
import { circleOfHeld, circleOfServed, drawCircle } from './circle.js';
import { byId, show } from './dom.js';
import { watchFleet } from './fleet.js';
import { showEvents, showFacts, showTabs, showVerdict } from './panels.js';

const RETRY_MS = 1000;
/** Updates come every second. A frozen or unplugged host closes nothing, and must not go on looking safe. */
const SILENCE_MS = 5000;

const main = document.querySelector('main')!;
let known: LiveUpdate | undefined;
let chosen: string | undefined;

function render({ report, samples, events }: LiveUpdate): void {
  const { host, role, target } = report;
  const volumes = [...report.volumes, ...(target?.volumes ?? [])];
  const volume =
    volumes.find(({ name }) => name === chosen) ??
    volumes.find(({ verdict }) => verdict.level === report.verdict.level);
  byId('daemon').textContent = `${role === 'serve' ? 'replicator' : role} on ${host}`;
  main.className = volume ? '' : 'idle';
  showTabs(volumes, volume?.name);
  showEvents(events);
  if (report.inFleet) watchFleet();
  if (!volume) return showVerdict(report.verdict);
  const served = 'replicas' in volume;
  const circleWidth = byId('circle').clientWidth;
  if (served) {
    const writing = Boolean(samples.at(-1)?.points.find(({ name }) => name === volume.name)?.writesPerSecond);
    showVerdict(volume.verdict);
    showFacts(factsOfServed(volume));
    show('circle', drawCircle(circleOfServed(volume, host, writing), circleWidth));
  } else {
    // A store that has lost its disk says so, whatever its witness sees.
    showVerdict(report.store ? report.verdict : volume.verdict, volume.takeover);
    showFacts([...factsOfHeld(volume), ...factsOfDaemon(report)]);
    show('circle', drawCircle(circleOfHeld(volume, host), circleWidth));
  }
  drawCharts(samples, volume.name, served);
}

function renderAgain(): void {
  if (known && !main.classList.contains('stale')) render(known);
}

function connect(): void {
  const socket = new WebSocket(new URL('live', location.href).href.replace(/^http/, 'ws'));
  const lose = (): void => {
    clearTimeout(watchdog);
    socket.onmessage = socket.onclose = null;
    socket.close();
    const advice =
      known?.report.role === 'serve' ? " If it has died, its replica's page shows the takeover." : '';
    showVerdict({
      level: 'critical',
      headline: 'No contact',
      detail: `This daemon does not answer.${advice}`,
    });
    main.classList.add('stale');
    known &&= { ...known, samples: [], events: [] };
    setTimeout(connect, RETRY_MS);
  };
  let watchdog = setTimeout(lose, SILENCE_MS);
  socket.onclose = lose;
  socket.onmessage = ({ data }: MessageEvent<string>) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(lose, SILENCE_MS);
    const { report, samples, events } = JSON.parse(data) as LiveUpdate;
    known = {
      report,
      samples: [...(known?.samples ?? []), ...samples].slice(-KEPT_SAMPLES),
      events: [...(known?.events ?? []), ...events].slice(-KEPT_EVENTS),
    };
    render(known);
  };
}

byId('volumes').addEventListener('click', ({ target }) => {
  if (!(target instanceof HTMLButtonElement)) return;
  chosen = target.textContent;
  renderAgain();
});
addEventListener('resize', renderAgain);
connect();
