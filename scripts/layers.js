// The ESLint rule that keeps imports pointing down.
// docs/internals/architecture.md says what each folder holds.
import { dirname, join, relative } from 'node:path';

/** Highest first. Every shipped folder stands here once, so no two folders can import each other. */
export const LAYERS = `
  . cli cli/commands cli/local cli/terminal cli/support
  models models/cache models/reliability
  daemon daemon/attach settings admin/page admin
  volume volume/offline volume/standby volume/shared volume/owner volume/promotion volume/folder
  fleet coop coop/c2p coop/ticoli coop/mesh store replica
  heartbeat/client heartbeat/etcd heartbeat
  sources sources/file nbd iscsi peer
  src/control src/cache src/read-cache src/read-cache/policy src/source src/log src/folder
  src/net src/system src/system/io src/util src/host src`
  .trim()
  .split(/\s+/);

export const importsPointDown = {
  create(context) {
    const folder = relative(context.cwd, dirname(context.filename)) || '.';
    const level = LAYERS.indexOf(folder);
    const check = ({ source: node }) => {
      if (typeof node?.value !== 'string' || !node.value.startsWith('.')) return;
      const imported = dirname(join(folder, node.value));
      if (LAYERS.indexOf(imported) < level)
        context.report({ node, message: `${folder}/ may not import ${imported}/, which is not below it.` });
    };
    return {
      Program(node) {
        if (level < 0) context.report({ node, message: `Give ${folder}/ its place in scripts/layers.js.` });
      },
      ImportDeclaration: check,
      ImportExpression: check,
      ExportAllDeclaration: check,
      ExportNamedDeclaration: check,
    };
  },
};
