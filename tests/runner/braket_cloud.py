"""Amazon Braket's real SDK and provider, with the calls of boto3 answered in this process."""

import io
import json
import re
from collections import Counter

import pytest

LocalSimulator = pytest.importorskip("braket.devices").LocalSimulator
Program = pytest.importorskip("braket.ir.openqasm").Program

ARN = "arn:aws:braket:us-east-1::device/qpu/{}/{}"
# For each style of device: its native gates, and which qubits they connect.
STYLES = {
    "prx": (["cz", "prx"], {"1": ["2"], "2": ["1", "3"], "3": ["2", "5"], "5": ["3"]}),
    "gpi": (["GPI", "GPI2", "MS"], {}),
}


def capabilities(style, shots_range):
    gates, graph = STYLES[style]
    vendor = "iqm" if graph else "ionq"
    usual = ["h", "x", "rx", "ry", "rz", "cnot", "cz", "xx", "zz"]
    action = {
        "version": ["1"],
        "actionType": "braket.ir.openqasm.program",
        "supportedOperations": usual,
        "supportedPragmas": ["verbatim"],
        "supportedModifiers": [],
    }
    schema = f"braket.device_schema.{vendor}.{vendor}_device_capabilities"
    return {
        "braketSchemaHeader": {"name": schema, "version": "1"},
        "service": {"executionWindows": [], "shotsRange": shots_range},
        "action": {"braket.ir.openqasm.program": action},
        "paradigm": {
            "qubitCount": 4,
            "nativeGateSet": gates,
            "connectivity": {"fullyConnected": not graph, "connectivityGraph": graph},
        },
        "deviceParameters": {},
    }


class BraketCloud:
    def __init__(self, monkeypatch, style, shots_range):
        self.style, self.shots_range, self.tasks = style, shots_range, []
        variables = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test"}
        variables |= {"DEFAULT_REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}
        for name, value in variables.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        monkeypatch.setenv("AMZN_BRAKET_TASK_RESULTS_S3_URI", "s3://amazon-braket-test/tasks")
        monkeypatch.setattr(
            "botocore.client.BaseClient._make_api_call",
            lambda _, call, arguments: getattr(self, call)(**arguments),
        )

    def backend(self):
        from qiskit_braket_provider import BraketAwsBackend

        return BraketAwsBackend(ARN.format("iqm" if self.style == "prx" else "ionq", self.style))

    @property
    def programs(self):
        return [json.loads(task["action"])["source"] for task in self.tasks]

    def GetDevice(self, deviceArn):
        return {
            "deviceName": self.style,
            "deviceStatus": "ONLINE",
            "deviceType": "QPU",
            "providerName": "Test",
            "deviceCapabilities": json.dumps(capabilities(self.style, self.shots_range)),
        }

    def CreateQuantumTask(self, **task):
        assert self.shots_range[0] <= task["shots"] <= self.shots_range[1]
        source = json.loads(task["action"])["source"]
        assert "verbatim" in source or not re.search(r"\b(prx|gpi2?|ms)\(", source)
        gates = len(re.findall(r"^(?!.*=).*\$\d+;$", source, re.MULTILINE))
        assert self.style == "prx" or 0 < gates * task["shots"] <= 10**6
        self.tasks.append(task)
        return {"quantumTaskArn": f"arn:aws:braket:us-east-1:0:quantum-task/{len(self.tasks) - 1}"}

    def GetQuantumTask(self, quantumTaskArn, **_):
        number = quantumTaskArn.rpartition("/")[2]
        return self.tasks[int(number)] | {
            "quantumTaskArn": quantumTaskArn,
            "status": "COMPLETED",
            "outputS3Directory": number,
        }

    def GetObject(self, Bucket, Key):
        number = int(Key.partition("/")[0])
        program = Program(source=self.programs[number])
        result = LocalSimulator()._delegate.run(program, self.tasks[number]["shots"])
        content = json.loads(result.json())
        if self.style == "gpi":  # IonQ tells no order of the shots.
            shots = Counter("".join(map(str, shot)) for shot in content.pop("measurements"))
            odds = {outcome: count / shots.total() for outcome, count in sorted(shots.items())}
            content["measurementProbabilities"] = odds
        return {"Body": io.BytesIO(json.dumps(content).encode())}
