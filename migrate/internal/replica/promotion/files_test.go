package promotion

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"handoff/internal/owned"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/replica/store"
	"handoff/storage"
)

var must = hosttest.Must

func newRecord(t *testing.T) *record {
	r := &record{ID: "0123456789abcdef", Directory: filepath.Join(t.TempDir(), storage.ReplicaDirectory)}
	must(t, store.MakeSearchable(r.links()))
	return r
}

func expectFiles(t *testing.T, dir string, want map[string]string) {
	t.Helper()
	got := map[string]string{}
	entries, err := os.ReadDir(dir)
	must(t, err)
	for _, entry := range entries {
		content, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		must(t, err)
		got[entry.Name()] = string(content)
	}
	if !maps.Equal(got, want) {
		t.Errorf("there is %q, want %q", got, want)
	}
}

func TestAnEarlierNVRAMIsPutAsideOnce(t *testing.T) {
	r, dir := newRecord(t), t.TempDir()
	r.XML = fmt.Sprintf(`<domain><name>g</name><uuid>9e1b89e0-b6cc-3599-3e47-44a521cb58d9</uuid>
		<os><nvram>%s/vars</nvram></os></domain>`, dir)
	r.StateFiles = []string{domxml.NVRAMFile}
	must(t, os.WriteFile(r.copyOf(domxml.NVRAMFile), []byte("of the point"), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "vars"), []byte("earlier"), 0o600))
	for range 2 {
		must(t, r.installStateFiles())
		expectFiles(t, dir, map[string]string{"vars": "of the point", "vars" + owned.AsideMark + r.ID: "earlier"})
	}
}

func TestUndoingRemovesOnlyThePromotionsOwnFiles(t *testing.T) {
	r, dir := newRecord(t), t.TempDir()
	r.Paths = map[string]string{"vda": filepath.Join(dir, "ours"), "vdb": filepath.Join(dir, "theirs"), "vdc": ""}
	base := filepath.Join(r.links(), "base.vda.raw")
	must(t, os.WriteFile(base, []byte("data"), 0o600))
	must(t, linkAt(base, r.Paths["vda"]))
	must(t, os.WriteFile(r.Paths["vda"]+domxml.OverlaySuffix, nil, 0o600))
	must(t, os.WriteFile(r.Paths["vdb"], []byte("data"), 0o600))
	for range 2 {
		must(t, r.removeDisks())
		expectFiles(t, dir, map[string]string{"theirs": "data"})
		expectFiles(t, r.Directory, map[string]string{})
	}
}
