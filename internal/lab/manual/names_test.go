package manual

import (
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// unknownNames returns all that a page names and the repository lacks.
func (r *repository) unknownNames(t *testing.T, p page) []string {
	t.Helper()
	unknown := r.brokenLinks(t, p)
	for _, snippet := range p.snippets() {
		unknown = slices.Concat(unknown,
			r.unknownPaths(snippet), r.unknownTests(snippet), r.unknownTargets(snippet),
			r.unknownCommands(snippet), r.unknownFlags(snippet), r.unknownKeys(snippet))
	}
	for _, name := range p.namesIn("package") {
		if !r.hasPath(name + "/*.go") {
			unknown = append(unknown, "package "+name)
		}
	}
	return unknown
}

var link = regexp.MustCompile(`\]\(([^)]+)\)`)

func (r *repository) brokenLinks(t *testing.T, p page) (broken []string) {
	t.Helper()
	for _, target := range captures(link, p.text) {
		if strings.HasPrefix(target, "https://") {
			continue
		}
		file, anchor, hasAnchor := strings.Cut(target, "#")
		linked := p
		if file != "" {
			file = path.Join(path.Dir(p.path), file)
			if !r.hasPath(file) {
				broken = append(broken, "link "+target)
				continue
			}
			linked = readPage(t, file)
		}
		if hasAnchor && !slices.Contains(linked.anchors(), anchor) {
			broken = append(broken, "anchor "+target)
		}
	}
	return broken
}

var (
	sourcePath = regexp.MustCompile(
		`(?:^| )(?:\./)?((?:\.ci|adapt|cmd|contrib|docs|hook|internal|migrate|reduce|storage)/[\w./*-]*[\w*])`)
	sourceFile = regexp.MustCompile(`^([\w.-]+\.(?:go|yml))$`)
	samplePath = regexp.MustCompile(`/usr/share/handoff/([\w./-]+)`)
	statePath  = regexp.MustCompile(`(?:/etc|/run|/var/lib)/handoff/([\w.-]+)`)
)

func (r *repository) unknownPaths(snippet string) (unknown []string) {
	patterns := captures(sourcePath, snippet)
	for _, sample := range captures(samplePath, snippet) {
		patterns = append(patterns, "contrib/"+sample)
	}
	for _, pattern := range patterns {
		if !r.hasPath(pattern) {
			unknown = append(unknown, "file "+pattern)
		}
	}
	for _, file := range captures(sourceFile, snippet) {
		if !slices.ContainsFunc(r.paths, func(name string) bool { return path.Base(name) == file }) {
			unknown = append(unknown, "file "+file)
		}
	}
	// These exist only on a host, so some string of the product's must have the name as an element of a path.
	for _, name := range captures(statePath, snippet) {
		if !strings.Contains(r.product, `"`+name+`"`) && !strings.Contains(r.product, "/"+name+`"`) {
			unknown = append(unknown, "state file "+name)
		}
	}
	return unknown
}

var testName = regexp.MustCompile(`\b((?:\w+\.)?Test[A-Z]\w*)`)

// unknownTests takes a test without a package to be one of the lab's.
func (r *repository) unknownTests(snippet string) (unknown []string) {
	for _, name := range captures(testName, snippet) {
		pkg, test, isQualified := strings.Cut(name, ".")
		if !isQualified {
			test = name
		}
		isThere := func(dir string) bool {
			if isQualified {
				return path.Base(dir) == pkg
			}
			return strings.HasPrefix(dir, "internal/lab")
		}
		if !slices.ContainsFunc(r.tests[test], isThere) {
			unknown = append(unknown, "test "+name)
		}
	}
	return unknown
}

var makeCall = regexp.MustCompile(`(?:^|^\w+=\w+ |or: |, )make ([a-z-]+)`)

func (r *repository) unknownTargets(snippet string) (unknown []string) {
	for _, target := range captures(makeCall, snippet) {
		if !slices.Contains(r.makeTargets, target) {
			unknown = append(unknown, "make target "+target)
		}
	}
	return unknown
}

var (
	handoffCall = regexp.MustCompile(`(?:^ *|\$\()handoff ([^#)&]+)`)
	flagName    = regexp.MustCompile(`(?:^|[ \[])(--?[a-z][a-z0-9*-]*)`)
)

func (r *repository) unknownCommands(snippet string) (unknown []string) {
	for _, call := range captures(handoffCall, snippet) {
		name := "handoff"
		for word := range strings.FieldsSeq(call) {
			if len(r.commands[name].subcommands) == 0 || strings.HasPrefix(word, "-") {
				break
			}
			name += " " + word
		}
		c, exists := r.commands[name]
		if !exists {
			unknown = append(unknown, "command "+name)
			continue
		}
		for _, flag := range captures(flagName, call) {
			if !slices.Contains(c.flags, flag) {
				unknown = append(unknown, "flag "+flag+" of "+name)
			}
		}
	}
	return unknown
}

// unknownFlags checks the flags of virsh migrate, and those that stand without a command.
func (r *repository) unknownFlags(snippet string) (unknown []string) {
	var known []string
	switch {
	case strings.HasPrefix(snippet, "virsh migrate "):
		known = r.virshFlags
	case strings.HasPrefix(snippet, "--"):
		known = r.flags
	default:
		return nil
	}
	for _, flag := range captures(flagName, snippet) {
		prefix, isPattern := strings.CutSuffix(flag, "*")
		matches := func(name string) bool { return name == flag || isPattern && strings.HasPrefix(name, prefix) }
		if !slices.ContainsFunc(known, matches) {
			unknown = append(unknown, "flag "+flag)
		}
	}
	return unknown
}

// A key is a setting, a field of JSON or a metric. Any name with an underscore is taken for one.
var keyName = regexp.MustCompile(`^([a-z][a-z0-9]*(?:_[a-z0-9]+)+)(?:$| = |\{)`)

// foreignNames look like keys, but belong to libvirt, Nova, kolla, Linux, AppArmor, SELinux or ssh.
var foreignNames = strings.Fields(`
	firewall_backend migrate_tls_force save_image_format shared_filesystems
	live_migration_downtime live_migration_downtime_delay live_migration_inbound_addr live_migration_tunnelled
	live_migration_uri pre_live_migration nova_compute nova_libvirt
	act_mirred br_netfilter cls_u32 sch_ingress apparmor_parser fusefs_t ssh_config`)

func (r *repository) unknownKeys(snippet string) (unknown []string) {
	for _, key := range captures(keyName, snippet) {
		isOurs := strings.Contains(r.product, `"`+key+`"`) || strings.Contains(r.product, `"`+key+`,`)
		if !isOurs && !slices.Contains(foreignNames, key) {
			unknown = append(unknown, "key "+key)
		}
	}
	return unknown
}
