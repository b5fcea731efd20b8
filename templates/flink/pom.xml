<?xml version="1.0" encoding="UTF-8"?>
<!--
  Beam's Flink job server, assembled from the runner's ordinary artifact: job-server.jar and the lib/ beside it.

      mvn -f templates/flink/pom.xml -Dinto="$PWD/build/job-server"
-->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>beam-greedi</groupId>
  <artifactId>job-server</artifactId>
  <version>0</version>

  <properties>
    <!-- This must equal the version of the Python SDK. -->
    <beam.version>2.77.0</beam.version>
    <flink.version>1.20</flink.version>
    <into>${project.basedir}/../../build/job-server</into>
  </properties>

  <dependencies>
    <dependency>
      <groupId>org.apache.beam</groupId>
      <artifactId>beam-runners-flink-${flink.version}</artifactId>
      <version>${beam.version}</version>
    </dependency>
    <!-- Flink's own version. With Beam's later one on its class path, Flink logs nothing. -->
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-api</artifactId>
      <version>1.7.36</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>1.7.36</version>
    </dependency>
  </dependencies>

  <build>
    <defaultGoal>dependency:copy-dependencies jar:jar</defaultGoal>
    <directory>${into}</directory>
    <finalName>job-server</finalName>
    <plugins>
      <plugin>
        <artifactId>maven-dependency-plugin</artifactId>
        <version>2.8</version>
        <configuration>
          <includeScope>runtime</includeScope>
          <outputDirectory>${into}/lib</outputDirectory>
        </configuration>
      </plugin>
      <plugin>
        <artifactId>maven-jar-plugin</artifactId>
        <version>2.4</version>
        <configuration>
          <archive>
            <manifest>
              <mainClass>org.apache.beam.runners.flink.FlinkJobServerDriver</mainClass>
              <addClasspath>true</addClasspath>
              <classpathPrefix>lib/</classpathPrefix>
            </manifest>
          </archive>
        </configuration>
      </plugin>
    </plugins>
  </build>
</project>
