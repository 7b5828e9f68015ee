package plan

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
	"handoff/migrate/internal/protocol"
)

// saysOnly checks that there is one message with these words, or none if they are "".
func saysOnly[Message any](t *testing.T, messages []Message, words string) {
	t.Helper()
	if len(messages) != min(1, len(words)) || !strings.Contains(fmt.Sprint(messages), words) {
		t.Errorf("got %q, want %q", fmt.Sprint(messages), words)
	}
}

func TestDiskThatNoPlanCoversIsNamed(t *testing.T) {
	dir := t.TempDir()
	at := func(name string) domxml.Disk {
		return domxml.Disk{Target: "vdb", Source: domxml.Source{Path: filepath.Join(dir, name), Format: "raw"}}
	}
	for _, name := range []string{"planned", "others", "nobodys"} {
		if err := os.WriteFile(at(name).Path, []byte(name), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	guest := Guest{
		Definition: &domxml.Definition{UUID: "ours", Disks: []domxml.Disk{at("planned")}},
		Neighbours: []*domxml.Definition{{UUID: "theirs", Name: "other", Disks: []domxml.Disk{at("others")}}},
	}
	readOnly := at("others")
	readOnly.ReadOnly = true
	inPool := domxml.Disk{Source: domxml.Source{Pool: "p", Volume: "v"}}
	today := protocol.Extensions{protocol.WholeDefinitions}
	for name, c := range map[string]struct {
		disk              domxml.Disk
		source            protocol.Extensions
		obstacle, warning string
	}{
		"planned":                        {at("planned"), today, "", ""},
		"another guest's":                {at("others"), today, `domain "other"`, ""},
		"another guest's, but only read": {readOnly, today, "", "does not go along"},
		"nobody's":                       {at("nobodys"), today, "", "gets the file that is at the destination"},
		"on neither host":                {at("absent"), today, "", "is not at the destination"},
		"in a pool that is not there":    {inPool, today, "", "(p/v) is not at"},
		"kept back by an older source":   {at("absent"), nil, "upgrade Handoff at the source", ""},
	} {
		t.Run(name, func(t *testing.T) {
			stored := &domxml.Definition{Disks: []domxml.Disk{c.disk}}
			obstacles, warnings := (&Planner{Extensions: c.source}).CheckUnplanned(guest, stored)
			saysOnly(t, obstacles, c.obstacle)
			saysOnly(t, warnings, c.warning)
		})
	}
}

func TestStoredDiskIsNeverTheFileOfAnother(t *testing.T) {
	live := &Layer{IsTop: true, Disk: &protocol.DiskOffer{Target: "vda", Writable: true}}
	live.Action, live.Path = protocol.Mirror, "/images/a"
	backing := &Layer{Disk: &protocol.DiskOffer{Target: "vdb", Writable: true, IsStored: true}}
	backing.Action, backing.Path = protocol.CopyFile, "/images/a"
	saysOnly(t, CheckStoredLayers([]*Layer{live, backing}), "same file as disk vda")
	backing.Path = "/images/b"
	saysOnly(t, CheckStoredLayers([]*Layer{live, backing}), "")
}

func TestWhatIsAnothersIsRefused(t *testing.T) {
	device := resource.Need{Kind: resource.PCIDevice, Name: "ffff:ff:1f.7", Element: "hostdev"}
	nvram := resource.Need{Kind: resource.KeptState, Name: "/vars"}
	log := resource.Need{Kind: resource.Output, Name: "/log"}
	for name, c := range map[string]struct {
		holder            virt.DomainNeed
		obstacle, warning string
	}{
		"a device of a guest that runs":   {virt.DomainNeed{Need: device, IsActive: true}, "is in use by", ""},
		"a device of a guest that is off": {virt.DomainNeed{Need: device}, "", "only one of the two"},
		"state":                           {virt.DomainNeed{Need: nvram}, "has the state of", ""},
		"a log":                           {virt.DomainNeed{Need: log, IsActive: true}, "", "writes to /log too"},
	} {
		t.Run(name, func(t *testing.T) {
			var found Findings
			found.checkOtherUsers(c.holder.Need, []virt.DomainNeed{c.holder})
			saysOnly(t, found.Obstacles, c.obstacle)
			saysOnly(t, found.Warnings, c.warning)
		})
	}
	var found Findings
	found.checkPresent(device, "10de:1db4")
	saysOnly(t, found.Obstacles, `the guest's is "10de:1db4"`)
}
