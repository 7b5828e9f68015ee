package durable

import (
	"path/filepath"
	"testing"
)

type sample struct {
	Size int64 `json:"size"`
}

func (sample) FormatVersion() int { return 1 }

func TestUnreadableRecordsAreExplained(t *testing.T) {
	path := filepath.Join(t.TempDir(), "sample.json")
	for content, want := range map[string]string{
		`{"version": 1, "record": {"size": "2"}}`: "it is damaged: size has a value of the wrong kind",
		`{"version": 1, "record": []}`:            "it is damaged: the record has a value of the wrong kind",
		`{"version": 2, "record": {"size": "2"}}`: "it has format 2, and this release reads format 1",
	} {
		if err := WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Load[sample](path); err == nil || err.Error() != "read "+path+": "+want {
			t.Errorf("%s: got %v, want %q", content, err, want)
		}
	}
}
