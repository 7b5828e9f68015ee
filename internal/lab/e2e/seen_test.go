package e2e

import (
	"encoding/json"
	"fmt"
	"maps"

	"handoff/internal/lab"
)

// seenByGuest returns the digest of each of g's disks, as its own QEMU reads them.
func (s *site) seenByGuest(h *lab.Host) map[string]string {
	s.t.Helper()
	var drives struct {
		Return []struct {
			Device   string `json:"qdev"`
			Inserted struct {
				Node string `json:"node-name"`
			}
		}
	}
	s.must(json.Unmarshal([]byte(s.virsh(h, "qemu-monitor-command", "g", `{"execute":"query-block"}`)), &drives))
	const socket = "/var/lib/libvirt/qemu/seen.sock"
	const monitor = `qemu-monitor-command g '{"execute":%q,"arguments":{%s}}';`
	commands := fmt.Sprintf(monitor, "nbd-server-start", `"addr":{"type":"unix","data":{"path":"`+socket+`"}}`)
	nodes := map[string]string{}
	for _, drive := range drives.Return {
		if node := drive.Inserted.Node; node != "" {
			nodes[drive.Device] = node
			commands += fmt.Sprintf(monitor, "block-export-add", fmt.Sprintf(`"type":"nbd","id":%q,"node-name":%[1]q`, node))
		}
	}
	s.virsh(h, commands)
	defer s.virsh(h, fmt.Sprintf(monitor, "nbd-server-stop", ""))
	digests := map[string]string{}
	for device, node := range nodes {
		digests[device] = s.sh(h, `qemu-img convert -f raw -O raw "nbd+unix:///$1?socket=$2" /run/seen; cksum </run/seen; rm /run/seen`, node, socket)
	}
	if len(digests) == 0 {
		s.t.Fatal("the guest has no disk")
	}
	return digests
}

// moveSeeingTheSame migrates g, which has no operating system. It returns the bytes that crossed the link.
func (s *site) moveSeeingTheSame(from *lab.Host, flags ...string) int64 {
	s.t.Helper()
	before := s.seenByGuest(from)
	bytes := s.migrate(from, "g", flags...)
	s.settled()
	if after := s.seenByGuest(s.Other(from)); !maps.Equal(after, before) {
		s.t.Errorf("the guest saw %q, and now sees %q", before, after)
	}
	return bytes
}

// keepsFile checks that a file is the same afterwards, to its inode and its time.
func (s *site) keepsFile(h *lab.Host, path string, do func()) {
	s.t.Helper()
	const describe = `stat -c '%i %y' "$1"; cksum <"$1"`
	before := s.sh(h, describe, path)
	do()
	if after := s.sh(h, describe, path); after != before {
		s.t.Errorf("%s on %s went from %s to %s", path, h.Name, before, after)
	}
}
