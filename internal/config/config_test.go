package config

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"handoff/internal/configfile"
)

func load(t *testing.T, text string) (Settings, error) {
	t.Helper()
	path, settings := filepath.Join(t.TempDir(), settingsFile), defaults()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return settings, configfile.ReadTOML(path, &settings)
}

func TestTemplateShowsTheDefaults(t *testing.T) {
	want, _ := load(t, "")
	got, err := load(t, regexp.MustCompile(`(?m)^# (\w+ = )`).ReplaceAllString(template, "$1"))
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestSpellingsOfOneFile(t *testing.T) {
	const plain = "mode = \"zstd-2\"\nlink_timeout = \"90s\"\n"
	want, err := load(t, plain)
	if err != nil || want.LinkTimeout.Duration != 90*time.Second || want.Mode.Pinned.String() != "zstd-2" {
		t.Fatalf("got %+v, %v", want, err)
	}
	withMark, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(plain)
	without, _ := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().String(plain)
	for _, text := range []string{
		"\ufeff" + plain, strings.ReplaceAll(plain, "\n", "\r\n"), withMark, without,
		"  mode\u00a0=\" ZSTD-2 \" \n\n\tlink_timeout = \"1m 30S\"",
	} {
		if got, err := load(t, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v, %v", text, got, err)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"\nlink_timout = \"5m\"":             `line 2: unknown key "link_timout"; the nearest is "link_timeout"`,
		`link_timeout = "5"`:                 `"5" is not a length of time`,
		`mode = "zip"`:                       `unknown mode "zip"`,
		`disk_directories = ["rel"]`:         "absolute",
		"# \xf6\nca = \"/gr\xf6\xdfer\"":     "line 2 is neither UTF-8",
		`stock_peers = ["10.0.0.0/33"]`:      "stock_peers",
		`stock_peers = ["a, b"]`:             "stock_peers",
		`stock_uri = "qemu+tcp://b/system"`:  "stock_uri must be like",
		`shared_volumes = ["rbd://mon/one"]`: "without a host",
		"version = 2":                        "this release reads version 1",
		"cores = 1\ncores = \"two\"\n":       "cores",
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestSizes(t *testing.T) {
	const refused = -1
	for text, want := range map[string]int64{
		"512MiB": 512 << 20, " 8 gib": 8 << 30, "1.5 GB": 1_500_000_000, "0": 0,
		"8G": refused, "512": refused, "1,5 GB": refused, "8 Gbit": refused, "-1 GB": refused,
	} {
		var got Size
		if err := got.UnmarshalText([]byte(text)); err != nil {
			got.Bytes = refused
		}
		if got.Bytes != want {
			t.Errorf("%q is %d bytes, want %d", text, got.Bytes, want)
		}
	}
}

func FuzzSettings(f *testing.F) {
	f.Add(template + "bandwidth = '1.5 MiB/s'\nmode = 'xor+gzip-1'")
	f.Fuzz(func(t *testing.T, text string) {
		if s, err := load(t, text); err == nil && (s.Cores < 1 || s.Bandwidth.BytesPerSecond < 0 ||
			s.LinkTimeout.Duration <= 0) {
			t.Errorf("it took %+v", s)
		}
	})
}

func TestFleetKeepsItsPortUntilARestart(t *testing.T) {
	loadWith := func(text string) *Config {
		c, err := Load(newDir(t, map[string]string{settingsFile: text}))
		if err != nil {
			t.Fatal(err)
		}
		return c
	}
	old, reloaded := loadWith("listen = ':7000'"), loadWith("listen = ':8000'\ncores = 3")
	if !reloaded.KeepRestartSettings(old) || reloaded.KeepRestartSettings(old) {
		t.Error("the difference must be reported once, and then be gone")
	}
	peer, _ := reloaded.PeerNamed("ca:b")
	if peer.Address != "b:7000" || reloaded.Identity != old.Identity || reloaded.Cores != 3 {
		t.Errorf("the peer is at %s, with the settings %+v", peer.Address, reloaded.Settings)
	}
}
