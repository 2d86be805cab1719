export const TOOL_PACKAGES: Record<string, string>;
export function hasTool(name: string): boolean;
