import type { HeldVolumeStatus, VolumeStatus } from '../../src/control/status.js';
import { formatBytes } from '../../src/util/units.js';
import type { Judged, Level } from '../report.js';
import { svg } from './dom.js';

type Tone = Level | 'unknown';

interface Member {
  readonly role: string;
  readonly name: string;
  readonly state: string;
  readonly tone: Tone;
}

interface Link {
  readonly tone: Tone;
  readonly look: 'steady' | 'flowing' | 'broken';
}

export interface Circle {
  readonly replicator: Member;
  readonly source: Member;
  readonly writeBack: Link;
  readonly voters: readonly (Member & { readonly mirror: Link; readonly takeover?: Link })[];
}

const BROKEN: Link = { tone: 'critical', look: 'broken' };
const STEADY: Link = { tone: 'ok', look: 'steady' };
const UNUSED: Link = { tone: 'unknown', look: 'broken' };

export function circleOfServed(volume: Judged<VolumeStatus>, host: string, writing: boolean): Circle {
  const { state, sourceConnected, verdict } = volume;
  const replicas = volume.replicas.map(({ address, state, lagBytes, standby }): Circle['voters'][number] => {
    const tone = state === 'in-sync' ? 'ok' : state === 'syncing' ? 'warning' : 'critical';
    const mirror: Link =
      tone === 'critical' ? BROKEN : { tone, look: writing || lagBytes > 0 ? 'flowing' : 'steady' };
    const lag = lagBytes > 0 ? `, lag ${formatBytes(lagBytes)}` : '';
    return { role: standby ? 'Standby' : 'Replica', name: address, state: state + lag, tone, mirror };
  });
  const witnesses = volume.witnesses.map(({ address, state }): Circle['voters'][number] => {
    const mirror = state === 'voting' ? STEADY : BROKEN;
    return { role: 'Witness', name: address, state, tone: mirror.tone, mirror };
  });
  if (state === 'standby' && !volume.sharing) return circleOfStandby(volume, host);
  const writeBack = sourceConnected ? STEADY : BROKEN;
  return {
    replicator: { role: 'Replicator', name: host, state, tone: verdict.level },
    source: {
      role: 'Source',
      name: volume.source,
      state: sourceConnected ? 'connected' : 'not connected',
      tone: writeBack.tone,
    },
    writeBack,
    voters: [...replicas, ...witnesses],
  };
}

function circleOfStandby({ failover, source, verdict }: Judged<VolumeStatus>, host: string): Circle {
  const mirror = failover?.ready ? STEADY : UNUSED;
  const state = failover?.ready ? 'ready' : 'not ready';
  return {
    replicator: { role: 'Owner', name: failover?.owner ?? 'none yet', state: '', tone: mirror.tone },
    source: { role: 'Source', name: source, state: 'may be behind', tone: 'unknown' },
    writeBack: { tone: 'unknown', look: 'steady' },
    voters: [{ role: 'This standby', name: host, state, tone: verdict.level, mirror }],
  };
}

export function circleOfHeld(
  { state, role, owner, source, verdict }: Judged<HeldVolumeStatus>,
  host: string,
): Circle {
  const mirror = state === 'owned' ? STEADY : state === 'released' ? UNUSED : BROKEN;
  const takeovers: Partial<Record<typeof state, Link>> = {
    'taking-over': { tone: 'warning', look: 'flowing' },
    'taken-over': STEADY,
  };
  const clean = state === 'taken-over' || state === 'released';
  const ownerState = state === 'owned' ? 'serving' : state === 'released' ? 'stopped' : 'silent';
  return {
    replicator: { role: 'Replicator', name: owner, state: ownerState, tone: mirror.tone },
    source: {
      role: 'Source',
      name: source,
      state: clean ? 'has every write' : 'may be behind',
      tone: clean ? 'ok' : 'unknown',
    },
    writeBack: state === 'owned' ? { tone: 'unknown', look: 'steady' } : UNUSED,
    voters: [
      {
        role: role === 'witness' ? 'This witness' : 'This replica',
        name: host,
        state: state === 'owned' ? (role === 'witness' ? 'voting' : role) : state.replace('-', ' '),
        tone: verdict.level,
        mirror,
        takeover: role === 'witness' ? undefined : takeovers[state],
      },
    ],
  };
}

const WIDTH = 680;
const BOX = { width: 184, height: 70 };
const ROW_HEIGHT = 116;
const VOTERS_PER_ROW = 3;
const LONGEST_NAME = 25;
const LEFT = BOX.width / 2 + 2;
const RIGHT = WIDTH - LEFT;
const TOP = BOX.height / 2 + 4;
const TRUNK = 24;

/** Below this, the wide drawing would shrink its text past reading. */
const LEAST_WIDE_PIXELS = 560;
const COLUMN = { width: 300, boxWidth: 272, rowHeight: 86, longestName: 36 };

function box({ role, name, state, tone }: Member, x: number, y: number, isColumn = false): SVGElement {
  const [width, longest] = isColumn ? [COLUMN.boxWidth, COLUMN.longestName] : [BOX.width, LONGEST_NAME];
  const short = name.length > longest ? `${name.slice(0, longest - 1)}…` : name;
  return svg(
    'g',
    { class: tone, transform: `translate(${x} ${y})` },
    svg('title', {}, name),
    svg('rect', { x: -width / 2, y: -BOX.height / 2, width, height: BOX.height, rx: 10 }),
    svg('text', { class: 'role', y: -12 }, role),
    svg('text', { y: 6 }, short),
    svg('text', { class: 'state', y: 23 }, state),
  );
}

function line({ tone, look }: Link, route: string): SVGElement {
  return svg('path', { class: `${tone} ${look}`, d: route });
}

function drawing(width: number, height: number, parts: SVGElement[]): SVGElement {
  const size = { viewBox: `0 0 ${width} ${height}`, class: width === WIDTH ? 'wide' : 'column' };
  return svg('svg', { ...size, role: 'group', 'aria-label': 'The circle' }, ...parts);
}

export function drawCircle(circle: Circle, widthPixels: number): SVGElement {
  return widthPixels < LEAST_WIDE_PIXELS ? drawColumn(circle) : drawWide(circle);
}

/** The source on top, then the replicator, then the voters. Mirrors run down the left, and a takeover up the right. */
function drawColumn({ replicator, source, writeBack, voters }: Circle): SVGElement {
  const x = COLUMN.width / 2;
  const [left, right] = [x - COLUMN.boxWidth / 2, x + COLUMN.boxWidth / 2];
  const ownerY = TOP + ROW_HEIGHT - 12;
  const yOf = (row: number): number => ownerY + (row + 1) * COLUMN.rowHeight;
  const lines = [
    line(writeBack, `M${x} ${TOP}V${ownerY}`),
    svg('text', { x: x + 40, y: (TOP + ownerY) / 2 + 4 }, 'write-back'),
  ];
  voters.forEach(({ mirror, takeover }, row) => {
    // Each has a stretch of the trunk to itself, so that none hides another's state.
    const from = row === 0 ? `M${left} ${ownerY}H2` : `M2 ${yOf(row - 1)}`;
    lines.push(
      line({ tone: 'unknown', look: 'steady' }, `${from}V${yOf(row)}`),
      line(mirror, `M2 ${yOf(row)}H${left}`),
    );
    if (takeover)
      lines.push(
        line(takeover, `M${right} ${yOf(row)}H${COLUMN.width - 2}V${TOP}H${right}`),
        svg('text', { x: right - 20, y: (TOP + ownerY) / 2 + 4 }, 'takeover'),
      );
  });
  const boxes = [
    box(source, x, TOP, true),
    box(replicator, x, ownerY, true),
    ...voters.map((voter, row) => box(voter, x, yOf(row), true)),
  ];
  if (voters.length === 0) boxes.push(svg('text', { x, y: yOf(0) }, 'No replica or witness'));
  return drawing(COLUMN.width, yOf(Math.max(0, voters.length - 1)) + TOP, [...lines, ...boxes]);
}

/** The replicator on the left, its source on the right, and the voters in rows below. */
function drawWide({ replicator, source, writeBack, voters }: Circle): SVGElement {
  const lines = [
    line(writeBack, `M${LEFT} ${TOP}H${RIGHT}`),
    svg('text', { x: WIDTH / 2, y: TOP - 9 }, 'write-back'),
  ];
  const boxes = [box(replicator, LEFT, TOP), box(source, RIGHT, TOP)];
  const rows = Math.ceil(voters.length / VOTERS_PER_ROW);
  voters.forEach((voter, at) => {
    const row = Math.floor(at / VOTERS_PER_ROW);
    const inRow = Math.min(VOTERS_PER_ROW, voters.length - row * VOTERS_PER_ROW);
    const x = WIDTH / 2 + ((at % VOTERS_PER_ROW) - (inRow - 1) / 2) * (BOX.width + 20);
    const y = TOP + (row + 1) * ROW_HEIGHT + 20;
    const [from, to] = [TOP + BOX.height / 2, y - BOX.height / 2];
    const curve = (fromX: number, fromY: number, toX: number, toY: number): string =>
      `M${fromX} ${fromY}C${fromX} ${(fromY + toY) / 2} ${toX} ${(fromY + toY) / 2} ${toX} ${toY}`;
    // Later rows are reached round the left of the earlier ones.
    const around = `M${TRUNK} ${from}V${to - 22}H${x}V${to}`;
    lines.push(line(voter.mirror, row === 0 ? curve(LEFT + (at - 1) * 30, from, x - 20, to) : around));
    if (voter.takeover) {
      lines.push(
        line(voter.takeover, curve(x + 20, to, RIGHT, from)),
        svg('text', { x: RIGHT - 40, y: to - 12 }, 'takeover'),
      );
    }
    boxes.push(box(voter, x, y));
  });
  if (rows === 0) boxes.push(svg('text', { x: WIDTH / 2, y: TOP + ROW_HEIGHT }, 'No replica or witness'));
  const height = TOP + Math.max(1, rows) * ROW_HEIGHT + 24 + BOX.height / 2;
  return drawing(WIDTH, height, [...lines, ...boxes]);
}
