package plan

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
)

const makeVMDK = `cd "$SOURCE"; qemu-img create -q -f vmdk -o subformat=twoGbMaxExtentSparse g.vmdk 3G
	cd "$DESTINATION"; `

func vmdkIn(dir string) domxml.Disk {
	return domxml.Disk{Target: "vda", Source: domxml.Source{Path: filepath.Join(dir, "g.vmdk"), Format: "vmdk"}}
}

func TestPartsOfAnImageGoBesideIt(t *testing.T) {
	p := newPair(t, `cd "$SOURCE"; mkdir old; qemu-img create -q -f vmdk -o subformat=monolithicFlat old/base.vmdk 1M
		qemu-img create -q -f vmdk -o subformat=twoGbMaxExtentSparse -b old/base.vmdk -F vmdk g.vmdk 3G`)
	layers, err := p.planDisk(t, vmdkIn, protocol.Tracked, true)
	if err != nil {
		t.Fatal(err)
	}
	var copied []string
	for _, layer := range layers {
		if layer.Action == protocol.CopyFile {
			copied = append(copied, strings.TrimPrefix(layer.Path, p.destination))
		}
	}
	want := []string{"/g.vmdk", "/g-s001.vmdk", "/g-s002.vmdk", "/old/base.vmdk", "/old/base-flat.vmdk"}
	if !slices.Equal(copied, want) {
		t.Errorf("%q are copied, want %q", copied, want)
	}
}

func TestPartIsHeldToTheRulesOfADisk(t *testing.T) {
	for want, setUp := range map[string]string{
		"is in the way":    `echo precious >g-s002.vmdk`,
		"disk_directories": `sed -i "s|g-s002|$SOURCE/g-s002|" "$SOURCE/g.vmdk"`,
	} {
		_, err := newPair(t, makeVMDK+setUp).planDisk(t, vmdkIn, protocol.Tracked, true)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	readOnly := func(dir string) domxml.Disk {
		disk := vmdkIn(dir)
		disk.ReadOnly = true
		return disk
	}
	_, err := newPair(t, makeVMDK+`echo other >g-s002.vmdk`).planDisk(t, readOnly, protocol.NotCopied, true)
	if !errors.Is(err, errOtherPart) {
		t.Errorf("a read-only part with other content gets %v", err)
	}
}

func TestMissingImage(t *testing.T) {
	for name, c := range map[string]struct {
		disk        domxml.Disk
		setUp, want string
	}{
		"an optional ISO":  {domxml.Disk{ReadOnly: true, IsOptional: true, IsClosed: true}, `:`, ""},
		"an optional disk": {domxml.Disk{IsOptional: true, IsClosed: true}, `:`, ""},
		"with another's in its place": {
			domxml.Disk{IsOptional: true, IsClosed: true}, `echo theirs >gone`, "would start with the file",
		},
		"one that QEMU has open": {domxml.Disk{IsOptional: true}, `:`, "does not exist"},
		"a mandatory ISO":        {domxml.Disk{ReadOnly: true, IsClosed: true}, `:`, "--eject --config"},
	} {
		goneFrom := func(dir string) domxml.Disk {
			c.disk.Target, c.disk.Source = "vda", domxml.Source{Path: filepath.Join(dir, "gone"), Format: "raw"}
			return c.disk
		}
		_, err := newPair(t, c.setUp).planDisk(t, goneFrom, protocol.NotCopied, c.disk.IsClosed)
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s gets %v, want %q", name, err, c.want)
		}
	}
}

func TestOnlyAReadOnlyFileThatIsThereMayBeAnywhere(t *testing.T) {
	for name, c := range map[string]struct {
		setUp               string
		isWritable, isTaken bool
	}{
		"the same":      {setUp: `cp "$SOURCE/base" .`, isTaken: true},
		"written to":    {setUp: `cp "$SOURCE/base" .`, isWritable: true},
		"absent":        {setUp: `:`},
		"other content": {setUp: `echo other >base`},
		"empty":         {setUp: `truncate -s 1M base`},
	} {
		p := newPair(t, c.setUp)
		p.planner.Directories = nil
		imageIn := func(dir string) domxml.Disk {
			return domxml.Disk{Target: "hda", Source: diskIn(dir).Backing[0], ReadOnly: !c.isWritable}
		}
		_, err := p.planDisk(t, imageIn, protocol.Tracked, false)
		if (err == nil) != c.isTaken || err != nil && !strings.Contains(err.Error(), "disk_directories") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
