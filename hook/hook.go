// Package hook is libvirt's hook protocol, turned into one request to the daemon.
// That never calls libvirt, which is waiting for it. It also runs operators' event scripts.
package hook

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/virt"
)

// Path is where libvirt finds the hook.
const Path = "/etc/libvirt/hooks/qemu.d/handoff"

const maxXML = 16 << 20

// The script is quiet when Handoff has been removed, for a failing hook stops guests.
const script = `#!/bin/sh
# Written by "handoff init".
handoff=%s
case "$2" in
prepare | release) [ -x "$handoff" ] && exec "$handoff" hook -- "$@" ;;
# Any output would replace the domain's XML.
migrate) [ -x "$handoff" ] && "$handoff" hook -- "$@" >/dev/null ;;
esac
cat >/dev/null
`

// Script returns the hook that calls binary.
func Script(binary string) []byte {
	return fmt.Appendf(nil, script, "'"+strings.ReplaceAll(binary, "'", `'\''`)+"'")
}

// Install makes the hook at path call binary. It reports whether that was a change.
func Install(path, binary string) (changed bool, err error) {
	content := Script(binary)
	old, _ := os.ReadFile(path)
	if stat, err := os.Stat(path); err == nil && stat.Mode()&0o100 != 0 && bytes.Equal(old, content) {
		return false, nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return false, err
	}
	return true, durable.WriteFile(path, content, 0o755)
}

// Parse reads libvirt's arguments and standard input. It reports false for a call
// that cannot concern Handoff, which must then succeed.
func Parse(args []string, stdin io.Reader) (call control.HookCall, concerns bool) {
	xml, err := io.ReadAll(io.LimitReader(stdin, maxXML))
	if err != nil {
		return call, false
	}
	definition, err := virt.ParseDefinition(string(xml))
	if err != nil || len(args) < 2 || !slices.Contains([]string{"migrate", "prepare", "release"}, args[1]) {
		return call, false
	}
	call = control.HookCall{Starting: args[1] == "prepare", IsIncoming: args[1] == "migrate", UUID: definition.UUID}
	for _, disk := range definition.Disks {
		if disk.Path != "" && !disk.ReadOnly && !disk.Shareable {
			call.Disks = append(call.Disks, disk.Path)
		}
	}
	return call, true
}
