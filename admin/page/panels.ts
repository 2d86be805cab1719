import type { Progress } from '../../src/control/status.js';
import type { LogEvent, Verdict } from '../report.js';
import type { Fact } from '../wording.js';
import { byId, html, show } from './dom.js';

export function showVerdict({ level, headline, detail }: Verdict, progress?: Progress): void {
  const bar = progress?.totalBytes
    ? [html('progress', { value: progress.doneBytes, max: progress.totalBytes })]
    : [];
  byId('verdict').className = level;
  show('verdict', html('strong', {}, headline), html('span', {}, detail), ...bar);
  document.title = `${headline} - belay`;
}

export function showTabs(volumes: readonly { name: string; verdict: Verdict }[], chosen?: string): void {
  const tabs = volumes.map(({ name, verdict }) =>
    html(
      'button',
      { class: verdict.level, title: verdict.headline, 'aria-pressed': String(name === chosen) },
      name,
    ),
  );
  show('volumes', ...tabs);
}

export function showFacts(facts: readonly Fact[]): void {
  show('facts', ...facts.flatMap(([label, value]) => [html('dt', {}, label), html('dd', {}, value)]));
}

export function showEvents(events: readonly LogEvent[]): void {
  const rows = events.map(({ wallMs, level, message }) =>
    html('li', { class: level }, html('time', {}, new Date(wallMs).toLocaleTimeString('en-GB')), message),
  );
  show('events', ...rows.reverse());
}
