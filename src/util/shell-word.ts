/** For advice that is pasted into a shell, where a URI's `?`, `&` or `;` would mean something else. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
