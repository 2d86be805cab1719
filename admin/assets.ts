import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { dirname, extname, join } from 'node:path';

const { resolve } = createRequire(import.meta.url);
const inPackage = (path: string): string => join(dirname(resolve('belay-nbd/package.json')), path);

const MODULES = [
  'admin/page/main',
  'admin/page/charts',
  'admin/page/circle',
  'admin/page/dom',
  'admin/page/fleet',
  'admin/page/panels',
  'admin/report',
  'admin/wording',
  'src/util/units',
];

/** Everything that the page loads. No part of a request ever becomes a path. */
const FILES = new Map([
  ['/', inPackage('admin/page/index.html')],
  ['/page.css', inPackage('admin/page/page.css')],
  ['/uplot.js', resolve('uplot/dist/uPlot.iife.min.js')],
  ['/uplot.css', resolve('uplot/dist/uPlot.min.css')],
  ...MODULES.map((name) => [`/${name}.js`, inPackage(`dist/${name}.js`)] as const),
]);

const TYPES: Record<string, string> = { '.html': 'text/html', '.css': 'text/css', '.js': 'text/javascript' };

export async function readAsset(route: string): Promise<{ type: string; body: Buffer } | undefined> {
  const file = FILES.get(route);
  return file === undefined
    ? undefined
    : { type: `${TYPES[extname(file)]}; charset=utf-8`, body: await readFile(file) };
}
