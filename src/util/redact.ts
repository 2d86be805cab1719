/** Hides the credentials of any URI in `text`: the last line of defence for logs and errors. */
export function redact(text: string): string {
  return text
    .replace(/([?&][\w-]*(?:password|secret|token)=)[^\s&"]*/gi, '$1***')
    .replace(/(:\/\/[^\s/@%:]*[%:])(?!\d+\/)\S*@/g, '$1***@');
}

/** Names come from users and peers: none may move the cursor, or start a line of its own. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}]/gu,
    (mark) => `\\u${mark.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
