"""Telling processors apart. Systems other than this one are played by stand-ins."""

import ctypes
import os
from types import SimpleNamespace

import pytest

from hybridc_runtime.native import cpu
from hybridc_runtime.native.toolchain import native_flag_candidates


def test_x86_features_leave_out_what_no_compiler_uses():
    lines = [
        "processor\t: 0",
        "flags\t\t: sse2 avx2 avx10_2 hypervisor ssbd user_shstk new_mitigation",
        "",
        "flags : fma",
    ]
    assert cpu.flags_in_cpuinfo(lines).instructions == {"sse2", "avx2", "avx10_2"}


def test_every_x86_level_is_told_apart():
    """The flags by which the x86-64 ABI defines its levels, as Linux spells them."""
    names = "cmov cx8 mmx sse sse2 cx16 lahf_lm popcnt pni sse4_1 sse4_2 ssse3 avx avx2 bmi1 bmi2 f16c fma abm movbe"
    names += " avx512f avx512bw avx512cd avx512dq avx512vl"
    assert cpu.flags_in_cpuinfo([f"flags : {names}"]).instructions == set(names.split())


def test_an_older_package_may_list_flags_that_are_no_instructions(monkeypatch):
    features = cpu.cpu_features()
    monkeypatch.setattr(cpu, "_flags", lambda: cpu.flags_in_cpuinfo(["flags : fpu erms"]))
    assert cpu.lacking_features([*features, "fpu", "erms", "avx1024"]) == ["avx1024"]


def test_arm_features_include_the_model():
    lines = ["processor : 0", "Features : fp asimd sve evtstrm", "CPU implementer : 0x41", "CPU part : 0xd40"]
    expected = {"fp", "asimd", "sve", "CPU implementer=0x41", "CPU part=0xd40"}
    assert cpu.flags_in_cpuinfo(lines).instructions == expected


@pytest.mark.parametrize(
    ("answers", "expected"),
    [
        ({b"machdep.cpu.brand_string": b"Apple M2"}, {"cpu=apple m2"}),
        ({b"machdep.cpu.features": b"SSE2 VMX FMA", b"machdep.cpu.leaf7_features": b"AVX2"}, {"sse2", "fma", "avx2"}),
        ({}, {"host=laptop"}),
    ],
)
def test_macos_features_come_from_sysctl(answers, expected, monkeypatch):
    def sysctlbyname(name, text, *_):
        text.value = answers.get(name, b"")
        return 0 if name in answers else -1

    monkeypatch.setattr(ctypes, "CDLL", lambda _: SimpleNamespace(sysctlbyname=sysctlbyname))
    monkeypatch.setattr(os, "uname", lambda: SimpleNamespace(sysname="Darwin", machine="arm64", nodename="laptop"))
    assert cpu.cpu_features.__wrapped__() == expected | {"system=Darwin", "arch=arm64"}


def test_each_architecture_tries_its_own_flag_first():
    first = [native_flag_candidates(machine)[0] for machine in ("x86_64", "aarch64", "arm64")]
    assert first == ["-march=native", "-mcpu=native", "-mcpu=native"]
