package sharing

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestOnlyEvidenceRelatesTwoDevices(t *testing.T) {
	const (
		lun, otherLUN = "naa.6001405aaaaaaaaaaaaaaaaaaaaaaaaa", "naa.6001405bbbbbbbbbbbbbbbbbbbbbbbbb"
		multipath     = "mpath-36001405aaaaaaaaaaaaaaaaaaaaaaaaa"
		tgt, otherTGT = "naa.60000000000000000e00000000010001", "naa.60000000000000000e00000000020001"
		lv, otherLV   = "LVM-aaaa", "LVM-bbbb"
	)
	const emulated = "t10.ATA     QEMU HARDDISK  QM00001"
	for name, c := range map[string]struct {
		there, here        string
		samples, differing int
		declared           bool
		want               Relation
	}{
		"one LUN":                          {lun, lun, 8, 0, false, Shared},
		"one LUN, with multipath":          {lun, multipath, 8, 0, false, Shared},
		"equal names alone":                {lun, lun, 0, 0, false, Unknown},
		"equal names, other content":       {lun, lun, 8, 8, false, Separate},
		"two tgt servers, one template":    {tgt, tgt, 8, 0, false, Unknown},
		"two tgt servers, an empty LUN":    {tgt, tgt, 8, 8, false, Separate},
		"two tgt names, both empty":        {tgt, otherTGT, 0, 0, false, Unknown},
		"an LV on a SAN, or of a clone":    {lv, lv, 8, 0, false, Unknown},
		"an empty LV on a SAN":             {lv, lv, 0, 0, false, Unknown},
		"two empty LVs":                    {lv, otherLV, 0, 0, false, Separate},
		"an LV, and a LUN that it may be":  {lv, lun, 0, 0, false, Unknown},
		"other names, the same content":    {lun, otherLUN, 8, 0, false, Unknown},
		"two LVs, the same content":        {lv, otherLV, 8, 0, false, Separate},
		"a vendor's name, with multipath":  {"t10.ACME    Array  0042", "mpath-1ACME_Array_0042", 8, 0, false, Shared},
		"two emulated disks, one template": {emulated, emulated, 8, 0, false, Unknown},
		"an older copy":                    {"", "", 8, 3, false, Separate},
		"declared":                         {lv, lv, 8, 0, true, Shared},
		"declared, with other content":     {lv, lv, 8, 8, true, Separate},
	} {
		source := &Evidence{IsDevice: true, Name: parseName(c.there), Samples: make([]Sample, c.samples)}
		own := &Evidence{IsDevice: true, Name: parseName(c.here)}
		if got := relate(source, own, c.differing, Circumstances{Declared: c.declared}); got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

func disk(t *testing.T, blocks ...byte) *os.File {
	t.Helper()
	var content []byte
	for _, fill := range blocks {
		content = append(content, bytes.Repeat([]byte{fill}, blockSize)...)
	}
	path := filepath.Join(t.TempDir(), "disk")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	return file
}

func TestGuestsOwnWritesProveNothing(t *testing.T) {
	evidence := &Evidence{Samples: []Sample{
		{0, digestOf(bytes.Repeat([]byte{1}, blockSize))},
		{blockSize, digestOf(bytes.Repeat([]byte{2}, blockSize))},
	}}
	differing, err := evidence.differingIn(disk(t, 1, 9))
	if err != nil || len(differing) != 1 {
		t.Fatalf("%v differ: %v", differing, err)
	}
	for _, c := range []struct {
		judged      Relation
		secondBlock byte
		want        Relation
	}{{Separate, 2, Separate}, {Separate, 9, Unknown}, {Shared, 2, Separate}, {Shared, 9, Shared}} {
		got, err := evidence.Confirm(Verdict{c.judged, differing}, disk(t, 1, c.secondBlock))
		if err != nil || got != c.want {
			t.Errorf("%+v: got %s, %v", c, got, err)
		}
	}
}

func TestDataIsFoundWhereverItIs(t *testing.T) {
	for _, last := range []byte{0, 1} {
		blocks := append(make([]byte, 3*chunkSize/blockSize), last)
		if blank, err := IsBlank(t.Context(), disk(t, blocks...)); err != nil || blank != (last == 0) {
			t.Errorf("ending in %d, it is blank: %t, %v", last, blank, err)
		}
	}
}

func TestDataTellsADiskFromAnEmptyOne(t *testing.T) {
	source := &Evidence{IsBlank: true}
	verdict, isBlank, err := Reconsider(t.Context(), Verdict{Relation: Unknown}, source, disk(t, 0, 7))
	if err != nil || isBlank {
		t.Fatalf("it is blank: %t, %v", isBlank, err)
	}
	for secondBlock, want := range map[byte]Relation{0: Separate, 7: Unknown} {
		if got, err := source.Confirm(verdict, disk(t, 0, secondBlock)); err != nil || got != want {
			t.Errorf("with the guest's disk ending in %d: got %s, %v", secondBlock, got, err)
		}
	}
}

func TestHistoryKnowsOnlyTheVeryPair(t *testing.T) {
	home, away := Identity{"boot-1 8:0", Name{"naa", "a"}}, Identity{"boot-2 8:0", Name{"naa", "b"}}
	clone := Identity{"boot-3 8:0", away.Name}
	atHome, atAway := Separations(t.TempDir()), Separations(t.TempDir())
	if err := errors.Join(atAway.Record(away, home), atAway.Record(away, clone)); err != nil {
		t.Fatal(err)
	}
	if !atAway.KnowsSeparate(away, &Evidence{Identity: home}) {
		t.Error("a second try does not know the pair")
	}
	fromAway := &Evidence{Identity: away, SeparateFrom: atAway.SeparateFrom(away)}
	for identity, want := range map[Identity]bool{
		home: true, {"after a reboot", home.Name}: true, clone: true,
		{"after a reboot", clone.Name}: false, {Attachment: "another"}: false, {}: false,
	} {
		if got := atHome.KnowsSeparate(identity, fromAway); got != want {
			t.Errorf("%+v: got %t", identity, got)
		}
	}
}
