// Package hook is libvirt's hook protocol, turned into one request to the daemon.
// The request never leads to a call of libvirt, which is waiting for the hook.
// The package also runs operators' event scripts.
package hook

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/virt/domxml"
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
` + migrateCase + `esac
cat >/dev/null
`

// migrateCase is what the script of 0.1.0 and 0.2.0 lacks.
const migrateCase = `# Any output would replace the domain's XML.
migrate) [ -x "$handoff" ] && "$handoff" hook -- "$@" >/dev/null ;;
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

// Upgrade rewrites the hook at path if it is just as an earlier release wrote it. It goes on calling the same binary.
func Upgrade(path string) error {
	old, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	before, after, _ := strings.Cut(strings.Replace(script, migrateCase, "", 1), "%s")
	binary, hasStart := strings.CutPrefix(string(old), before)
	binary, hasEnd := strings.CutSuffix(binary, after)
	if !hasStart || !hasEnd || strings.Contains(binary, "\n") {
		return nil
	}
	stat, err := os.Stat(path)
	if err != nil {
		return err
	}
	return durable.WriteFile(path, fmt.Appendf(nil, script, binary), stat.Mode().Perm())
}

// Parse reads libvirt's arguments and standard input. It reports false for a call
// that cannot concern Handoff, which must then succeed.
func Parse(args []string, stdin io.Reader) (call control.HookCall, concerns bool) {
	xml, err := io.ReadAll(io.LimitReader(stdin, maxXML))
	if err != nil {
		return call, false
	}
	definition, err := domxml.ParseDefinition(string(xml))
	if err != nil || len(args) < 2 || !slices.Contains([]string{"migrate", "prepare", "release"}, args[1]) {
		return call, false
	}
	call = control.HookCall{Starting: args[1] == "prepare", IsIncoming: args[1] == "migrate", UUID: definition.UUID}
	call.Name = definition.Name
	call.IsInflated = call.Starting && definition.TrimNote != nil
	for _, disk := range definition.Disks {
		if disk.Path != "" && !disk.ReadOnly && !disk.Shareable {
			// An overlay is there only for a moment, and the image beneath it is the one to track.
			call.Disks = append(call.Disks, strings.TrimSuffix(disk.Path, domxml.OverlaySuffix))
		}
	}
	return call, true
}
