# The lab's targets need root, on Debian. Each installs what it lacks.

CACHE ?= /var/cache/handoff-lab
export HANDOFF_LAB_CACHE = $(CACHE)

PACKAGES = libvirt-daemon-system libvirt-clients qemu-system-x86 qemu-utils fuse3 iproute2 cpio xz-utils \
	dnsmasq-base iptables
TEST_PACKAGES = e2fsprogs git mmdebstrap nftables openssl ovmf python3-libvirt swtpm swtpm-tools virtnbdbackup \
	xdelta3 xfsprogs
PRODUCT_PACKAGES = apparmor bind9 bind9-dnsutils curl lintian policycoreutils prometheus rpm \
	selinux-policy-default systemd
# What tests use on a host.
HOST_TOOLS = $(filter-out e2fsprogs git mmdebstrap virtnbdbackup xfsprogs,$(TEST_PACKAGES))
# ssh, sudo, and what builds libvirt's modular daemons.
MODULAR_PACKAGES = openssh-client openssh-server sudo dpkg-dev gcc libc6-dev meson pkgconf libxml2-utils xsltproc \
	libglib2.0-dev libgnutls28-dev libtirpc-dev libxml2-dev
NOVA_PACKAGES = e2fsprogs genisoimage python3-libvirt python3-nova
MACHINE_PACKAGES = linux-image-amd64 systemd-sysv systemd-container udev dbus kmod procps openssh-server auditd apparmor \
	selinux-policy-default selinux-utils policycoreutils lvm2 nfs-kernel-server open-iscsi targetcli-fb tgt
BENCH_PACKAGES = e2fsprogs rsync virtnbdbackup zstd
WORKLOADS = compute recogniser memory database desktop aged
LINT_VERSION = v2.15.0
LINT = $(CACHE)/golangci-lint-$(LINT_VERSION)
NFPM_VERSION = v2.48.0
NFPM = $(CACHE)/nfpm-$(NFPM_VERSION)
# The whole machines upgrade from this commit, which is 0.1.0.
OLD_RELEASE = f87863c
OLD_DEB = $(CACHE)/handoff-$(OLD_RELEASE).deb
UNITS = $$(go list ./... | grep -v -e '/internal/lab$$' -e /internal/lab/e2e \
	-e /internal/lab/guest -e /internal/lab/machine)
# These start no goroutine, and the race detector would make them take minutes.
SEQUENTIAL = TestLevelsDiffer|TestTPAQBeatsLZMA|TestSteadyLink|TestOneCopyUnderAny|TestOneCopyOnce|$(SAMPLING)
SAMPLING = TestASampleC|TestTheTimeLeft|TestADiskThatCannotBeSampled|TestWhatIsReadAhead
# units-with PATTERN lists the packages that have such a test, since linking all the others takes minutes.
units-with = $$(grep -rlE --include='*_test.go' '^func ($(1))' . | xargs dirname | sort -u)

# apt-install PACKAGES touches the machine only if one of them is missing.
apt-install = for p in $(1); do \
		dpkg-query -Wf '$${Status}' $$p 2>/dev/null | grep -q 'ok installed' || missing="$$missing $$p"; \
	done; \
	[ -z "$$missing" ] || { apt-get -q update && \
		DEBIAN_FRONTEND=noninteractive apt-get -qy --no-install-recommends install $$missing; }

.PHONY: build stage install uninstall deb rpm setup setup-test setup-bench setup-hosts demo demo-replica \
	test test-full test-promotions test-newest test-modular test-product test-hosts bench bench-full lint fuzz

export VERSION ?= $(shell sed -n 's/^var version = "\(.*\)"$$/\1/p' internal/release/release.go)
EPOCH = $(shell sed -n 's/^epoch: "\(.*\)"$$/\1/p' contrib/packaging/nfpm.yaml)
export MAINTAINER ?= Handoff maintainers <maintainers@handoff.example>
ROOT = build/root

build:
	go build -trimpath -buildmode=pie -ldflags '-s -X handoff/internal/release.version=$(VERSION)' -o handoff ./cmd/handoff

stage: build
	rm -rf build && ./handoff package-files build /usr/bin/handoff
	gzip -9n build/man1/*
	install -D handoff $(ROOT)/usr/bin/handoff
	install -D build/hook $(ROOT)/etc/libvirt/hooks/qemu.d/handoff
	install -Dm644 -t $(ROOT)/usr/lib/systemd/system contrib/systemd/handoff.service
	install -Dm644 -t $(ROOT)/usr/share/man/man1 build/man1/*
	install -Dm644 build/handoff.bash $(ROOT)/usr/share/bash-completion/completions/handoff
	install -Dm644 build/handoff.zsh $(ROOT)/usr/share/zsh/site-functions/_handoff
	install -Dm644 build/handoff.fish $(ROOT)/usr/share/fish/vendor_completions.d/handoff.fish
	install -Dm644 -t $(ROOT)/usr/share/doc/handoff README.md
	install -Dm644 -t $(ROOT)/usr/share/doc/handoff/docs docs/*
	install -d $(ROOT)/usr/share/handoff
	cd contrib && cp -r apparmor evacuate events.d grafana openstack ovirt selinux ../$(ROOT)/usr/share/handoff
	chmod -R go=rX $(ROOT)

# Each file is replaced and not written over, since FUSE servers may be running from it.
install: stage
	mkdir -p $(DESTDIR)/ && cp -r --remove-destination $(ROOT)/. $(DESTDIR)/

# The hook goes first, since no guest could start with it and without the program. The key and the state stay.
uninstall:
	rm -f $(addprefix $(DESTDIR)/,etc/libvirt/hooks/qemu.d/handoff usr/bin/handoff \
		usr/lib/systemd/system/handoff.service usr/share/man/man1/handoff.1.gz usr/share/man/man1/handoff-*.1.gz \
		usr/share/bash-completion/completions/handoff usr/share/zsh/site-functions/_handoff \
		usr/share/fish/vendor_completions.d/handoff.fish)
	rm -rf $(DESTDIR)/usr/share/doc/handoff $(DESTDIR)/usr/share/handoff

# A package asks for the newest glibc that its binary names. One built without cgo names none.
deb rpm: stage $(NFPM)
	printf 'handoff (%s-1) unstable; urgency=medium\n\n  * Built from the source.\n\n -- %s  %s\n' \
		'$(EPOCH):$(VERSION)' '$(MAINTAINER)' "$$(date -R)" | gzip -9n >build/changelog.Debian.gz
	mkdir -p dist
	glibc=$$(grep -aoP 'GLIBC_\K2\.\d+' handoff | sort -V | tail -n 1); \
	DEB_LIBC=$${glibc:+"libc6 (>= $$glibc)"} RPM_LIBC=$${glibc:+"glibc >= $$glibc"} ARCH=$$(go env GOARCH) \
		$(NFPM) package --config contrib/packaging/nfpm.yaml --packager $@ --target dist

$(NFPM):
	GOBIN=$(CACHE) go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
	mv $(CACHE)/nfpm $@

setup: $(CACHE)/kernel
	@$(call apt-install,$(PACKAGES) gcc libc6-dev)

# Without root the lab's tests would be skipped, and seem to pass.
setup-test: setup
	@[ $$(id -u) = 0 ] || { echo 'The lab needs root. Without it, run: go test ./...' >&2; exit 1; }
	@$(call apt-install,$(TEST_PACKAGES))
	@$(MAKE) --no-print-directory $(CACHE)/debian13 $(CACHE)/newest $(CACHE)/modular $(CACHE)/agent.img $(CACHE)/sqlite.img

setup-bench: setup-test
	@$(call apt-install,$(BENCH_PACKAGES))
	@$(MAKE) --no-print-directory $(WORKLOADS:%=$(CACHE)/guests/%.qcow2) $(CACHE)/guests/other.img

setup-hosts: setup-test
	@$(call apt-install,e2fsprogs)
	@$(MAKE) --no-print-directory $(CACHE)/machine $(OLD_DEB)

$(CACHE)/guests/base.img $(CACHE)/guests/other.img:
	internal/lab/bench/guests/build.sh $(@D) $(basename $(@F))

$(CACHE)/guests/%.qcow2: $(CACHE)/guests/base.img
	internal/lab/bench/guests/build.sh $(@D) $*

# The guest's kernel is unpacked, and never installed.
$(CACHE)/kernel:
	apt-get -q update
	rm -rf $@.new && mkdir -p $@.new
	cd $@.new && \
		apt-get -q download $$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ {print $$2}')
	dpkg-deb -x $@.new/*.deb $@.new/tree && mv $@.new/tree $@ && rm -r $@.new

$(CACHE)/agent.img: internal/lab/agent.sh
	$< $@

$(CACHE)/sqlite.img: internal/lab/sqlite.sh
	@$(call apt-install,e2fsprogs sqlite3)
	$< $@

# make-root SUITE,PACKAGES,OPTIONS makes a root for a lab host.
make-root = rm -rf $@.new && \
	unshare --mount mmdebstrap --quiet --variant=apt --include='$(PACKAGES) mount $(2)' $(1) $@.new $(3) && mv $@.new $@
BACKPORTS = --aptopt='APT::Default-Release "trixie-backports"' \
	--setup-hook='sed -n "s/ trixie main/ trixie-backports main/p" "$$1/etc/apt/sources.list" \
		>"$$1/etc/apt/sources.list.d/backports.list"'
MODULAR_HOOK = --customize-hook='chroot "$$1" bash -c "$$(cat internal/lab/modular.sh)"'

# libvirt 11 and QEMU 10.
$(CACHE)/debian13:
	$(call make-root,trixie)

# The newest libvirt and QEMU that Debian has, with the tools that any test may use on a host.
$(CACHE)/newest:
	$(call make-root,trixie,$(HOST_TOOLS),$(BACKPORTS))

# The same, with virtqemud and its siblings in place of libvirtd.
$(CACHE)/modular:
	$(call make-root,trixie,$(HOST_TOOLS) $(MODULAR_PACKAGES),$(BACKPORTS) $(MODULAR_HOOK))

# These have services, which have no place on the machine itself.
$(CACHE)/product:
	$(call make-root,bookworm,$(PRODUCT_PACKAGES))

# The newest Nova that Debian has, on the newest libvirt.
$(CACHE)/nova:
	$(call make-root,trixie,$(NOVA_PACKAGES),$(BACKPORTS))

# A whole host, which boots with AppArmor or with SELinux.
$(CACHE)/machine-root:
	$(call make-root,trixie,$(MACHINE_PACKAGES))

$(CACHE)/machine: internal/lab/machine/image.sh internal/lab/machine/libvirt.cil | $(CACHE)/machine-root
	rm -rf $@ $@.new && unshare --mount $< $(CACHE)/machine-root $@.new && mv $@.new $@

# Its own Makefile gives it its own version.
$(OLD_DEB):
	rm -rf $@.new && git clone -q . $@.new && git -C $@.new checkout -q $(OLD_RELEASE)
	env -u VERSION -u MAKEFLAGS make -C $@.new CACHE=$(CACHE) deb
	mv $@.new/dist/*.deb $@ && rm -rf $@.new

$(LINT):
	GOBIN=$(CACHE) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv $(CACHE)/golangci-lint $@

demo: setup
	go run ./internal/lab/bench demo

demo-replica: setup
	@$(MAKE) --no-print-directory $(CACHE)/sqlite.img
	go run ./internal/lab/bench demo-replica

test: setup-test
	go test -race -skip '$(SEQUENTIAL)' $(UNITS)
	go test -run '$(SEQUENTIAL)' $(call units-with,$(SEQUENTIAL))
	go test -p 1 -parallel 3 -count 1 -timeout 30m ./internal/lab ./internal/lab/e2e

# These trials run three times: those on fast links, and those with a target beside another trial.
REPEATED = Gbit|no limit|^(25|100|300) Mbit|idle|^10 Mbit/s . .*(Handoff(,| 0|$$)|pinned)
bench: setup-bench
	go run ./internal/lab/bench suite --runs 3 --repeat '$(REPEATED)' --overlays compute,recogniser
	for part in shaped links progress unprepared sizes growth disk tether settings aged replicas promotion; do \
		go run ./internal/lab/bench $$part || exit 1; done

# It takes hours. Stop it at any time; run again, it goes on. To start afresh, remove RESULTS.
RESULTS ?= $(CACHE)/results.json
bench-full: setup-bench
	for part in bytes disk reducer growth settings aged overlay shaped links progress sizes unprepared tether replicas promotion; do \
		go run ./internal/lab/bench $$part || exit 1; done
	go run ./internal/lab/bench suite --full --runs 3 --results $(RESULTS)

# Every case of the fault and conformance matrices, and 50 handoffs under fire.
test-full: setup-test
	HANDOFF_FULL=1 go test -p 1 -parallel 3 -count 1 -timeout 2h -v ./internal/lab ./internal/lab/e2e

# The same, with both hosts on the newest libvirt and QEMU.
test-newest: setup-test
	HANDOFF_ROOT=newest $(MAKE) --no-print-directory test-full

# The same, with virtqemud and its siblings on both hosts.
test-modular: setup-test
	HANDOFF_ROOT=modular $(MAKE) --no-print-directory test-full

# A database's host is killed 50 times, and the guest promoted on the other. test-full does that five times.
test-promotions: setup-test
	HANDOFF_FULL=1 HANDOFF_SEEDS=$${HANDOFF_SEEDS:-1-50} \
		go test -count 1 -timeout 2h -v -run TestPromotedDatabase ./internal/lab/e2e

# The packages, the README, Nova, Prometheus and the samples in contrib.
test-product: setup-test rpm
	@$(MAKE) --no-print-directory $(CACHE)/product $(CACHE)/nova
	HANDOFF_RPM=$(CURDIR)/dist/handoff-$(VERSION)-1.x86_64.rpm \
		go test -tags product -count 1 -timeout 30m -run '^TestProduct' ./internal/lab/e2e

# The deb on emulated machines with systemd, KVM, and AppArmor or SELinux. RUN picks cases, as for go test -run.
test-hosts: setup-hosts deb
	HANDOFF_DEB=$(CURDIR)/dist/handoff_$(VERSION)-1_amd64.deb HANDOFF_OLD_DEB=$(OLD_DEB) \
		go test -tags hosts -count 1 -timeout 4h -v -run '$(RUN)' ./internal/lab/e2e/hosts

lint: $(LINT)
	go build ./...
	go vet ./...
	go vet -tags faultpoints ./internal/fault
	$(LINT) run ./...
	go run ./internal/lab/compat

FUZZ_TIME ?= 30s
fuzz:
	@for package in $(call units-with,Fuzz); do for target in $$(go test -list '^Fuzz' $$package | grep ^Fuzz); do \
		go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZ_TIME) $$package || exit 1; done; done
