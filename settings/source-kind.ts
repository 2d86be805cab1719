import { locate, withoutCredentials } from '../sources/locate.js';
import { type Kind, resolvePath, scalar } from './kinds.js';

function parse(value: string, folder: string): string {
  if (!/^[a-z][a-z0-9+.-]*:/i.test(value)) return resolvePath(value, folder);
  locate(value);
  return value;
}

/** A URI as it is; a path is made absolute. */
export const source: Kind<string> = scalar('URI', parse, withoutCredentials);

/** One source, or the members of a striped one. Unlike a list it is not split at commas, which a URI may hold. */
export const sources: Kind<string | readonly string[]> = {
  placeholder: source.placeholder,
  repeats: true,
  parse(input, folder) {
    if (!Array.isArray(input)) return source.parse(input, folder);
    return input.length > 1
      ? input.map((each) => source.parse(each, folder))
      : source.parse(input[0] ?? '', folder);
  },
  show: (value) =>
    [value]
      .flat()
      .map((each) => source.show(each))
      .join(' '),
};
