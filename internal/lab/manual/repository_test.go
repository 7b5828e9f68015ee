package manual

import (
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// A repository is what the manual may name.
type repository struct {
	// paths has each file and directory.
	paths []string
	// tests has the directories that declare each test.
	tests map[string][]string
	// product is the source of all that is shipped.
	product     string
	makeTargets []string
	// commands has each by its words, such as "handoff peer add".
	commands map[string]command
	// flags are those of every command, of the benchmark, and of virsh migrate.
	flags      []string
	virshFlags []string
}

type command struct{ subcommands, flags []string }

var (
	testFunction = regexp.MustCompile(`(?m)^func (Test\w+)\(`)
	makeTarget   = regexp.MustCompile(`(?m)^([a-z][a-z -]*):`)
	declaredFlag = regexp.MustCompile(`[fF]lags(?:\(\))?\.\w+\((?:&[\w.]+, )?"([a-z-]+)"`)
)

func readRepository(t *testing.T) *repository {
	t.Helper()
	r := &repository{tests: map[string][]string{}, commands: map[string]command{}}
	r.makeTargets = strings.Fields(strings.Join(captures(makeTarget, read(t, "Makefile")), " "))
	// This is what `virsh help migrate` lists in libvirt 12.9.
	r.virshFlags = strings.Fields(read(t, "internal/lab/manual/testdata/virsh-migrate-flags.txt"))
	r.flags = slices.Clone(r.virshFlags)
	r.readSource(t)

	binary := filepath.Join(t.TempDir(), "handoff")
	run(t, "go", "build", "-buildvcs=false", "-ldflags=-s", "-o", binary, "handoff/cmd/handoff")
	r.readHelp(t, binary, nil)
	return r
}

func (r *repository) readSource(t *testing.T) {
	t.Helper()
	var product strings.Builder
	must(t, fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if name == ".git" && entry.IsDir() {
			return fs.SkipDir
		}
		r.paths = append(r.paths, name)
		switch {
		case path.Ext(name) != ".go":
		case strings.HasSuffix(name, "_test.go"):
			for _, test := range captures(testFunction, read(t, name)) {
				r.tests[test] = append(r.tests[test], path.Dir(name))
			}
		case strings.HasPrefix(name, "internal/lab/bench/"):
			for _, flag := range captures(declaredFlag, read(t, name)) {
				r.flags = append(r.flags, "--"+flag)
			}
		case !strings.HasPrefix(name, "internal/lab/"):
			product.WriteString(read(t, name))
		}
		return nil
	}))
	r.product = product.String()
}

var (
	listedCommand = regexp.MustCompile(`(?m)^  ([a-z-]+) `)
	listedFlags   = regexp.MustCompile(`(?m)^ +((?:-\w, )?--[a-z-]+)`)
)

// readHelp notes a command and all beneath it.
func (r *repository) readHelp(t *testing.T, binary string, words []string) {
	t.Helper()
	help := run(t, binary, append(slices.Clone(words), "--help")...)
	_, usage, _ := strings.Cut(help, "Usage:\n")
	usage, flags, _ := strings.Cut(usage, "\nFlags:\n")
	_, subcommands, _ := strings.Cut(usage, "\nAvailable Commands:\n")

	c := command{subcommands: captures(listedCommand, subcommands)}
	// cobra adds these two by itself.
	c.subcommands = slices.DeleteFunc(c.subcommands, func(s string) bool { return s == "help" || s == "completion" })
	for _, names := range captures(listedFlags, flags) {
		c.flags = append(c.flags, strings.Split(names, ", ")...)
	}
	r.commands[strings.Join(append([]string{"handoff"}, words...), " ")] = c
	r.flags = append(r.flags, c.flags...)
	for _, name := range c.subcommands {
		r.readHelp(t, binary, append(slices.Clone(words), name))
	}
}

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, out)
	}
	return string(out)
}

// hasPath takes a pattern from the repository's root.
func (r *repository) hasPath(pattern string) bool {
	return slices.ContainsFunc(r.paths, func(name string) bool {
		matches, err := path.Match(pattern, name)
		return err == nil && matches
	})
}
