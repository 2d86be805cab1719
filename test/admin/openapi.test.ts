import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { actionsOf, ROUTES } from '../../admin/routes.js';
import { runTool } from '../support/nbdkit.js';

const { paths } = JSON.parse(readFileSync('docs/openapi.json', 'utf8'));

test('the OpenAPI file is in step with the routes', async () => {
  await expect(runTool(process.execPath, 'scripts/openapi.js', '--check')).resolves.toBe('');
});

test('it has every action, behind the token, and every page that is data', () => {
  for (const name of Object.keys(ROUTES)) expect(paths[`/${name}`].post.security).toEqual([{ token: [] }]);
  const pages = readFileSync('admin/server.ts', 'utf8').match(/(?<=route === ')[^']+/g);
  expect(
    Object.keys(paths)
      .filter((path) => paths[path].get)
      .sort(),
  ).toEqual(pages.sort());
});

test('a request of the wrong shape is refused before the action runs', () => {
  const [[, reload]] = actionsOf({ reload: () => expect.unreachable() });
  expect(() => reload({ dryRun: 'false' }, () => {})).toThrow(/dryRun: .*boolean/);
});
