package peers

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestMapHasAddressesOnlyIfItUsesThem(t *testing.T) {
	dir := t.TempDir()
	for _, addresses := range []map[string]string{{"192.0.2.1": "2001:db8::1"}, {}} {
		if err := SaveMap(dir, "b", Map{Paths: map[string]string{"/a": "/b"}, Addresses: addresses}); err != nil {
			t.Fatal(err)
		}
		loaded, err := LoadMap(dir, "b")
		if err != nil || !maps.Equal(loaded.Addresses, addresses) {
			t.Errorf("%v came back as %v, with %v", addresses, loaded.Addresses, err)
		}
		text, err := os.ReadFile(filepath.Join(dir, "maps", "b.toml"))
		if err != nil || strings.Contains(string(text), "addresses") != (len(addresses) > 0) {
			t.Errorf("%v is stored as %q, with %v", addresses, text, err)
		}
	}
}
